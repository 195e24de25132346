# Time mgcv on a model of the paper's simulation 2, for about LIMIT seconds of CPU time at most.
# Usage: Rscript likelihood_gam.R TABLE FAMILY LIMIT OPTIMIZER FORMULA...
# OPTIMIZER is one of gam's, or "discrete" for bam(discrete = TRUE).
suppressMessages(library(mgcv))
arguments <- commandArgs(TRUE)
table <- read.csv(arguments[1], stringsAsFactors = TRUE)
formulas <- lapply(arguments[-(1:4)], as.formula)
options <- switch(arguments[2],
  gaussian = list(formulas[[1]]),
  gamma = list(formulas[[1]], family = Gamma("log")),
  binomial = list(formulas[[1]], family = binomial()),
  gaussian_ls = list(formulas, family = gaulss(b = 0)),
  gamma_ls = list(formulas, family = gammals(link = list("identity", "identity"))),
  cox = list(formulas[[1]], family = cox.ph(), weights = table$event))
discrete <- arguments[4] == "discrete"
how <- if (discrete) list(discrete = TRUE) else list(method = "REML", optimizer = arguments[4])
options <- c(options, list(data = quote(table)), how)

clock <- function() sum(proc.time()[c("user.self", "sys.self")])
invisible(gc())  # What loading the package left behind is not the fit's cost.
start <- clock()
limit <- as.numeric(arguments[3])
setTimeLimit(cpu = limit)
finished <- tryCatch({ do.call(if (discrete) bam else gam, options); TRUE },
                     error = function(error) if (clock() - start < limit - 0.1) stop(error) else FALSE)
setTimeLimit()
cat(sprintf('{"cpu_seconds": %f, "finished": %s}\n', clock() - start, tolower(finished)))
