# Usage: Rscript flexmix.R FILE COMPONENTS STARTS TOLERANCE
# Prints the seconds that the fit took, its log-likelihood, and the version of flexmix.
suppressMessages(library(flexmix))
arguments <- commandArgs(trailingOnly = TRUE)
rows <- read.csv(arguments[1])
set.seed(0)
seconds <- system.time(
  fit <- stepFlexmix(
    y ~ ., data = rows, k = as.integer(arguments[2]), nrep = as.integer(arguments[3]),
    model = FLXMRglm(family = "poisson"), verbose = FALSE,
    control = list(tolerance = as.numeric(arguments[4]), iter.max = 1000)
  )
)[["elapsed"]]
cat(seconds, sprintf("%.6f", logLik(fit)), format(packageVersion("flexmix")), "\n")
