# Usage: Rscript msm.R MODEL REPEATS METHODS FILE WIDTH
# The file holds rows of a subject, a time, a state from 1 to 4, and any covariates.
# Prints, for each optimiser, the least seconds that a fit took and its log-likelihood.
suppressMessages(library(msm))
arguments <- commandArgs(trailingOnly = TRUE)
cells <- readBin(arguments[4], "double", file.size(arguments[4]) / 8)
visits <- as.data.frame(matrix(cells, ncol = as.integer(arguments[5]), byrow = TRUE))
names(visits) <- c("id", "time", "state", "sex", "age", "rejections")[seq_along(visits)]
allowed <- rbind(c(0, 1, 0, 1), c(1, 0, 1, 1), c(0, 1, 0, 1), 0)
terms <- ~ sex + age + rejections
options <- switch(arguments[1],
  panel = list(qmatrix = allowed, gen.inits = TRUE),
  exact = list(qmatrix = allowed, gen.inits = TRUE, deathexact = 4),
  covariates = list(
    qmatrix = allowed, gen.inits = TRUE, deathexact = 4,
    covariates = list("1-2" = terms, "1-4" = terms)
  ),
  hidden = list(
    qmatrix = 0.1 * allowed * upper.tri(allowed), deathexact = 4,
    ematrix = 0.1 * rbind(c(0, 1, 0, 0), c(1, 0, 1, 0), c(0, 1, 0, 0), 0)
  )
)
for (method in strsplit(arguments[3], ",")[[1]]) {
  # Unscaled, BFGS overflows. These scales of the objective were the quickest that reach the maximum.
  scale <- if (arguments[1] == "covariates") 100 else 20
  control <- if (method == "optim") list(fnscale = scale, maxit = 1000) else list()
  fit_once <- function() {
    do.call(msm, c(options, list(
      state ~ time, subject = quote(id), data = quote(visits),
      opt.method = method, control = control, hessian = FALSE
    )))
  }
  seconds <- Inf
  for (turn in seq_len(as.integer(arguments[2]))) {
    seconds <- min(seconds, system.time(fit <- fit_once())[["elapsed"]])
  }
  cat(seconds, sprintf("%.6f", -fit$minus2loglik / 2), "\n")
}
