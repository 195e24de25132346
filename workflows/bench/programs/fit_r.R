# Time lmer, or bam with AR(1) errors on a table whose series are each in time order.
# Usage: Rscript fit_r.R lme4 TABLE FORMULA
#        Rscript fit_r.R mgcv TABLE FORMULA RHO SERIES_KEY...
arguments <- commandArgs(TRUE)
package <- arguments[1]
suppressMessages(library(package, character.only = TRUE))
table <- read.csv(arguments[2], stringsAsFactors = TRUE)
formula <- as.formula(arguments[3])

if (package == "lme4") {
  times <- system.time(lmer(formula, table))
} else {
  rho <- as.numeric(arguments[4])
  starts <- !duplicated(table[arguments[-(1:4)]])
  times <- system.time(bam(formula, data = table, discrete = TRUE, rho = rho, AR.start = starts))
}
cpu <- times[["user.self"]] + times[["sys.self"]]
cat(sprintf('{"seconds": %f, "cpu_seconds": %f}\n', times[["elapsed"]], cpu))
