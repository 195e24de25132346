# Time gam on a model of the paper's simulation 2, for about LIMIT seconds of CPU time at most.
# Usage: Rscript likelihood_gam.R TABLE FAMILY LIMIT OPTIMIZER FORMULA...
suppressMessages(library(mgcv))
arguments <- commandArgs(TRUE)
table <- read.csv(arguments[1], stringsAsFactors = TRUE)
formulas <- lapply(arguments[-(1:4)], as.formula)
options <- switch(arguments[2],
  gaussian_ls = list(formulas, family = gaulss(b = 0)),
  gamma_ls = list(formulas, family = gammals(link = list("identity", "identity"))),
  cox = list(formulas[[1]], family = cox.ph(), weights = table$event))
options <- c(options, list(data = table, method = "REML", optimizer = arguments[4]))

clock <- function() sum(proc.time()[c("user.self", "sys.self")])
start <- clock()
limit <- as.numeric(arguments[3])
setTimeLimit(cpu = limit)
finished <- tryCatch({ do.call(gam, options); TRUE },
                     error = function(error) if (clock() - start < limit - 0.1) stop(error) else FALSE)
setTimeLimit()
cat(sprintf('{"cpu_seconds": %f, "finished": %s}\n', clock() - start, tolower(finished)))
