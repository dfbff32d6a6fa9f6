# Times glmnet or grpreg, as its argument says. See `Peer` for the protocol.
peer <- commandArgs(TRUE)[1]
suppressMessages(library(peer, character.only = TRUE))
if (peer == "glmnet") glmnet.control(fdev = 0, devmax = 1)  # Never end a path early.
requests <- file("stdin", "r")
while (length(line <- readLines(requests, 1))) {
  field <- strsplit(line, "\t")[[1]]
  read <- function(name, type = "double") {
    path <- file.path(field[1], name)
    readBin(path, type, file.size(path) / if (type == "double") 8 else 4)
  }
  n <- as.integer(field[5]); p <- as.integer(field[6]); tol <- as.numeric(field[7])
  X <- if (file.exists(file.path(field[1], "indptr"))) {
    new("dgCMatrix", x = read("X"), i = read("indices", "integer"), p = read("indptr", "integer"),
        Dim = c(n, p))
  } else matrix(read("X"), n, p)
  family <- if (field[3] == "logistic") "binomial" else field[3]
  y <- read("y")
  if (family == "cox") y <- matrix(y, n, dimnames = list(NULL, c("time", "status")))
  options <- list(quote(X), quote(y), family = family, lambda = read("lams"))
  if (peer == "grpreg") {
    options <- c(options, list(group = read("groups", "integer") + 1, penalty = "grMCP", gamma = 3))
    if (tol > 0) options <- c(options, eps = tol, max.iter = 1e8)
  } else {
    options$standardize <- FALSE
    if (file.exists(file.path(field[1], "lower"))) options$lower.limits <- read("lower")
    if (tol > 0) options <- c(options, thresh = tol, maxit = 1e8)
  }
  if (field[2] == "cv") options$foldid <- (seq_len(n) - 1) %% 10 + 1
  invisible(gc())
  began <- Sys.time()
  fit <- suppressWarnings(do.call(if (field[2] == "cv") "cv.glmnet" else peer, options))
  seconds <- as.numeric(Sys.time() - began, units = "secs")
  if (field[2] == "cv") fit <- fit$glmnet.fit
  answer <- as.matrix(fit$beta)
  if (peer == "glmnet") answer <- rbind(if (is.null(fit$a0)) 0 else fit$a0, answer)
  writeBin(as.vector(answer), file.path(field[1], "answer"))
  cat(seconds, "\n")
  flush(stdout())
}
