# Time bam(discrete=TRUE) on a Poisson model, for at most LIMIT seconds of CPU time.
# Usage: Rscript hazard_bam.R TABLE GRID LIMIT FORMULA
# If it finishes, it also prints the linear predictor and its standard error at the rows of GRID.
arguments <- commandArgs(TRUE)
suppressMessages(library(mgcv))
table <- read.csv(arguments[1], stringsAsFactors = TRUE)
limit <- as.numeric(arguments[3])
cpu <- function() sum(proc.time()[c("user.self", "sys.self")])

start <- cpu()
setTimeLimit(cpu = limit)
model <- tryCatch(
  bam(as.formula(arguments[4]), data = table, family = poisson, discrete = TRUE),
  error = function(error) if (cpu() - start < 0.99 * limit) stop(error)
)
setTimeLimit()
report <- sprintf('"cpu_seconds": %f, "finished": %s', cpu() - start, tolower(!is.null(model)))

if (!is.null(model)) {
  grid <- read.csv(arguments[2], stringsAsFactors = TRUE)
  curves <- predict(model, grid, se.fit = TRUE, discrete = FALSE)
  report <- sprintf('%s, "fit": [%s], "se": [%s]', report, toString(curves$fit), toString(curves$se.fit))
}
cat("{", report, "}\n")
