# Usage: Rscript glmer.R NODES OPTIMISERS FILE WIDTH
# The file holds rows of a group, a response of 0 or 1, and covariates.
# Prints, for each number of nodes and each optimiser, the seconds of a fit and its log-likelihood.
suppressMessages(library(lme4))
arguments <- commandArgs(trailingOnly = TRUE)
cells <- readBin(arguments[3], "double", file.size(arguments[3]) / 8)
rows <- matrix(cells, ncol = as.integer(arguments[4]), byrow = TRUE)
group <- factor(rows[, 1])
y <- rows[, 2]
x <- rows[, -(1:2)]
for (nodes in as.integer(strsplit(arguments[1], ",")[[1]])) {
  for (optimiser in strsplit(arguments[2], ",")[[1]]) {
    # But for the default, the check of the Hessian after the fit is left out, as emjax's standard errors are.
    control <- if (optimiser == "default") glmerControl() else glmerControl(optimizer = optimiser, calc.derivs = FALSE)
    time <- system.time(fit <- glmer(y ~ x + (1 | group), family = binomial, nAGQ = nodes, control = control))
    cat(time[["elapsed"]], format(as.numeric(logLik(fit)), digits = 12), "\n")
  }
}
