# Usage: Rscript mclust.R FILE select|test
# Prints the seconds taken, the answer (the best BIC, or the statistic and its null's 95% point),
# and the version of mclust.
suppressMessages(library(mclust))
arguments <- commandArgs(trailingOnly = TRUE)
rows <- read.csv(arguments[1], header = FALSE)
set.seed(0)
seconds <- system.time(
  if (arguments[2] == "select") {
    answer <- -Mclust(rows, G = 1:9, verbose = FALSE)$bic
  } else {
    test <- mclustBootstrapLRT(rows, "VVV", nboot = 999, maxG = 1, verbose = FALSE)
    answer <- c(test$obs, quantile(test$boot, 0.95))
  }
)[["elapsed"]]
cat(seconds, answer, format(packageVersion("mclust")), "\n")
