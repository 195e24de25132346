# Fits each model of a JSON order to each of its tables by REML, and prints the fits as JSON.
suppressMessages({library(mgcv); library(jsonlite)})
order <- fromJSON(commandArgs(trailingOnly = TRUE)[1], simplifyVector = FALSE)

family <- function() switch(order$family,
  gaussian = gaussian(), gamma = Gamma(link = "log"), binomial = binomial(), cox = cox.ph(),
  gaussian_ls = gaulss(b = 0), gamma_ls = gammals(link = list("identity", "identity")))

fit <- function(texts, data) {
  formulas <- lapply(texts, as.formula)
  if (length(formulas) == 1) formulas <- formulas[[1]]
  if (order$family != "cox") data$event <- 1
  seconds <- system.time(
    model <- gam(formulas, family(), data, weights = event, method = "REML"))[["user.self"]]
  list(eta = unname(as.matrix(predict(model, data))), aic = AIC(model), seconds = seconds,
       converged = identical(model$outer.info$conv, "full convergence"))
}

fits <- lapply(order$tables, function(path) {
  data <- read.csv(path, stringsAsFactors = TRUE)
  lapply(order$models, function(texts)
    tryCatch(suppressWarnings(fit(texts, data)), error = function(e) list(converged = FALSE)))
})
cat(toJSON(fits, auto_unbox = TRUE, digits = 10))
