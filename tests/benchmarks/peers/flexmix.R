# Times flexmix on rows of y, the features and three starting responsibilities.
suppressMessages(library(flexmix))
given <- commandArgs(TRUE)
table <- matrix(readBin(given[1], "double", file.size(given[1]) / 8), as.integer(given[2]), byrow = TRUE)
last <- ncol(table)
y <- table[, 1]; X <- table[, 2:(last - 3)]; start <- table[, (last - 2):last]
control <- list(tolerance = 1e-8, iter.max = 1000)
seconds <- Inf
for (round in 1:3) {
  taken <- system.time(fit <- flexmix(y ~ X, cluster = start, control = control))
  seconds <- min(seconds, taken[["elapsed"]])
}
cat(seconds, format(fit@logLik, digits = 15))
