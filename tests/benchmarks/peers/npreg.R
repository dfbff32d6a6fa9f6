# Prints the seconds and the BIC of flexmix's search on its NPreg data, and then the data.
suppressMessages(library(flexmix))
data(NPreg)
set.seed(1)
taken <- system.time(
  search <- stepFlexmix(yn ~ x + I(x^2), data = NPreg, k = 1:8, nrep = 10, verbose = FALSE)
)
cat(taken[["elapsed"]], min(BIC(search)), format(c(NPreg$x, NPreg$yn), digits = 17))
