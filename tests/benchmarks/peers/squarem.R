# Runs SQUAREM on a map that lives in the calling process, so that both sides use the same code.
# Every message, either way, is doubles. Ours are a code and then a point.
library(SQUAREM)
input <- file("stdin", "rb")
output <- file("/dev/stdout", "wb", raw = TRUE)
receive <- function(count) readBin(input, "double", count)
send <- function(code, x) {
  writeBin(c(code, x), output)
  flush(output)
}
ask <- function(code, x, count) {
  send(code, x)
  receive(count)
}

# A request is the size of x, whether there is an objective, the tolerance, the budget, and x.
while (length(request <- receive(4))) {
  start <- receive(request[1])
  arguments <- list(
    par = start,
    fixptfn = function(x) ask(1, x, length(x)),
    control = list(tol = request[3], maxiter = request[4])
  )
  if (request[2]) arguments$objfn <- function(x) ask(2, x, 1)
  send(0, tryCatch(do.call(squarem, arguments)$par, error = function(error) start * NaN))
}
