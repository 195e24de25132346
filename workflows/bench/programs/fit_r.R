# Time lmer, a binomial glmer, gam by REML, or bam(discrete = TRUE).
# Usage: Rscript fit_r.R FUNCTION TABLE FORMULA
#        Rscript fit_r.R bam TABLE FORMULA RHO SERIES_KEY...
# The second has AR(1) errors, on a table whose series are each in time order.
arguments <- commandArgs(TRUE)
peer <- arguments[1]
suppressMessages(library(if (endsWith(peer, "lmer")) "lme4" else "mgcv", character.only = TRUE))
table <- read.csv(arguments[2], stringsAsFactors = TRUE)
formula <- as.formula(arguments[3])

if (length(arguments) > 3) {
  rho <- as.numeric(arguments[4])
  starts <- !duplicated(table[arguments[-(1:4)]])
  times <- system.time(bam(formula, data = table, discrete = TRUE, rho = rho, AR.start = starts))
} else {
  times <- system.time(switch(peer,
    lmer = model <- lmer(formula, table),
    glmer = glmer(formula, table, binomial),
    gam = gam(formula, data = table, method = "REML"),
    bam = bam(formula, data = table, discrete = TRUE)))
}
cpu <- times[["user.self"]] + times[["sys.self"]]
reml <- if (peer == "lmer") sprintf("%f", REMLcrit(model) / 2) else "null"
cat(sprintf('{"seconds": %f, "cpu_seconds": %f, "reml": %s}\n', times[["elapsed"]], cpu, reml))
