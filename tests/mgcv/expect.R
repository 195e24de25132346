# Fits cases.json with mgcv and writes expected.json. Usage, in this folder: Rscript expect.R
# Needs mgcv and jsonlite. A case's `r_formula`, `r_knots` and `r_factors` say in mgcv's
# way what our notation says in the formula. `r_start` leads mgcv to the better of two REML optima.
suppressMessages({ library(mgcv); library(jsonlite) })

read_table <- function(name) {
  table <- read.csv(file.path("data", paste0(name, ".csv")), stringsAsFactors = TRUE)
  if ("o" %in% names(table)) table$o <- as.ordered(table$o)
  table
}
or <- function(value, default) if (is.null(value)) default else value

fit_case <- function(case, data) {
  args <- list(formula = as.formula(or(case$r_formula, case$formula)), data = data,
               select = isTRUE(case$select), knots = case$r_knots)
  if (!is.null(case$weights)) args$weights <- data[[case$weights]]
  if (!is.null(case$r_start)) args$in.out <- list(sp = case$r_start, scale = 1)
  if (is.null(case$ar1)) {
    tight <- gam.control(newton = list(conv.tol = 1e-9))
    return(do.call(gam, c(args, list(method = "REML", control = tight))))
  }
  do.call(bam, c(args, list(rho = case$ar1, AR.start = !duplicated(data[case$series]))))
}

describe <- function(case) {
  name <- or(case$data, "small")
  tables <- lapply(paste0(name, c("", "_new")), function(file) {
    table <- read_table(file)
    table[unlist(case$r_factors)] <- lapply(table[unlist(case$r_factors)], factor)
    table
  })
  model <- fit_case(case, tables[[1]])
  predicted <- predict(model, tables[[2]], se.fit = TRUE)
  term_edf <- lapply(model$smooth, function(s) sum(model$edf[s$first.para:s$last.para]))
  names(term_edf) <- sapply(model$smooth, `[[`, "label")
  parametric <- seq_len(model$nsdf)
  list(n_obs = nrow(model$model), n_coef = length(coef(model)), n_smoothing = length(model$sp),
       edf = sum(model$edf), scale = model$sig2, reml = unname(model$gcv.ubre),
       log_likelihood = as.numeric(logLik(model)), term_edf = term_edf,
       coef = as.list(coef(model)[parametric]), coef_se = I(unname(sqrt(diag(model$Vp))[parametric])),
       fit = as.vector(predicted$fit), se = as.vector(predicted$se.fit))
}

options(contrasts = c("contr.treatment", "contr.treatment"))
cases <- fromJSON("cases.json", simplifyDataFrame = FALSE)
lines <- sapply(cases, function(case) {
  result <- Filter(length, describe(case))
  sprintf('"%s":%s', case$name, toJSON(result, auto_unbox = TRUE, digits = I(7)))
})
writeLines(c("{", paste(lines, collapse = ",\n"), "}"), "expected.json")
