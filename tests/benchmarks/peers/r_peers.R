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
  has <- function(name) file.exists(file.path(field[1], name))
  n <- as.integer(field[5]); p <- as.integer(field[6]); tol <- as.numeric(field[7])
  X <- if (has("indptr")) {
    new("dgCMatrix", x = read("X"), i = read("indices", "integer"), p = read("indptr", "integer"),
        Dim = c(n, p))
  } else matrix(read("X"), n, p)
  family <- switch(field[3], logistic = "binomial", multigaussian = "mgaussian", field[3])
  y <- read("y")
  if (family == "cox") y <- matrix(y, n, dimnames = list(NULL, c("time", "status")))
  options <- list(quote(X), quote(y), family = family, lambda = read("lams"))
  several <- family %in% c("multinomial", "mgaussian")
  if (several) y <- matrix(y, n)
  if (several && !has("apart")) {
    options$lambda <- options$lambda * sqrt(ncol(y))
    options$type.multinomial <- "grouped"
  }
  if (peer == "grpreg") {
    options <- c(options, list(group = read("groups", "integer") + 1, penalty = "grMCP", gamma = 3))
    if (tol > 0) options <- c(options, eps = tol, max.iter = 1e8)
  } else {
    options$standardize <- FALSE
    if (has("lower")) options$lower.limits <- read("lower")
    if (has("l1_ratio")) options$alpha <- read("l1_ratio")
    if (tol > 0) options <- c(options, thresh = tol, maxit = 1e8)
  }
  if (field[2] == "cv") options$foldid <- (seq_len(n) - 1) %% 10 + 1
  invisible(gc())
  began <- Sys.time()
  fit <- suppressWarnings(do.call(if (field[2] == "cv") "cv.glmnet" else peer, options))
  seconds <- as.numeric(Sys.time() - began, units = "secs")
  if (field[2] == "cv") fit <- fit$glmnet.fit
  answer <- if (several) {
    each <- lapply(seq_along(fit$beta), function(k) rbind(fit$a0[k, ], as.matrix(fit$beta[[k]])))
    aperm(simplify2array(each), c(1, 3, 2))
  } else if (peer == "glmnet") {
    rbind(if (is.null(fit$a0)) 0 else fit$a0, as.matrix(fit$beta))
  } else fit$beta
  writeBin(as.vector(answer), file.path(field[1], "answer"))
  cat(seconds, "\n")
  flush(stdout())
}
