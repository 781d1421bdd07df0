# Usage: Rscript mclust.R select|test|steps:N|fit:K FILE WIDTH [FILE WIDTH]
# The files hold doubles by row: the data, and for steps the posteriors to start from.
# Prints the seconds taken, the answer, and the version of mclust.
suppressMessages(library(mclust))
arguments <- commandArgs(trailingOnly = TRUE)
read <- function(at) {
  numbers <- readBin(arguments[at], "double", file.size(arguments[at]) / 8)
  matrix(numbers, ncol = as.integer(arguments[at + 1]), byrow = TRUE)
}
task <- strsplit(arguments[1], ":")[[1]]
count <- as.integer(task[2])
rows <- read(2)
posteriors <- if (task[1] == "steps") read(4)
steps <- function(n) meVVV(rows, posteriors, control = emControl(tol = 0, itmax = n))$loglik
set.seed(0)
if (task[1] == "steps") {
  best <- function(n) min(replicate(2, system.time(steps(n))[["elapsed"]]))
  seconds <- (best(1 + count) - best(1)) / count
  answer <- steps(1 + count)
} else {
  seconds <- system.time(
    answer <- switch(task[1],
      select = -Mclust(rows, G = 1:9, verbose = FALSE)$bic,
      fit = {
        tight <- emControl(tol = 1e-9)
        max(-Inf, Mclust(rows, count, "VVV", control = tight, verbose = FALSE)$loglik)
      },
      test = {
        test <- mclustBootstrapLRT(rows, "VVV", nboot = 999, maxG = 1, verbose = FALSE)
        c(test$obs, quantile(test$boot, 0.95))
      }
    )
  )[["elapsed"]]
}
cat(seconds, format(answer, digits = 15), format(packageVersion("mclust")), "\n")
