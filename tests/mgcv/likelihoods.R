# Writes data/likelihoods.csv and likelihoods.json. Usage, in this folder: Rscript likelihoods.R
# Needs mgcv, survival and jsonlite.
suppressMessages({ library(mgcv); library(survival); library(jsonlite) })
set.seed(1)
n <- 240
d <- data.frame(x = round(runif(n), 3), z = round(runif(n), 3), g = sample(c("a", "b", "c"), n, TRUE),
                wt = sample(1:4, n, TRUE) / 2, o = round(rnorm(n, sd = 0.3), 2))
f <- sin(5 * d$x) + (d$g == "b") / 2
d$normal <- round(rnorm(n, f, exp(cos(4 * d$z) - 1)), 3)
d$positive <- signif(rgamma(n, exp(2 * d$z + 1), exp(2 * d$z + 1 - f)), 4)
d$class <- max.col(cbind(0, 2 * f, 3 * d$z - 1) - log(matrix(rexp(3 * n), n))) - 1
event <- ceiling(10 * rexp(n, exp(f + d$o)))
censored <- sample(0:30, n, TRUE)
d$t <- pmin(event, censored)
d$seen <- as.integer(event <= censored)
write.csv(d, "data/likelihoods.csv", row.names = FALSE, quote = FALSE)
d$g <- factor(d$g)
new <- d[1:6, ]
times <- c(1, 2.5, 7, 20)

describe <- function(model) {
  predicted <- predict(model, new, se.fit = TRUE)
  list(n_obs = n, scale = 1, edf = sum(model$edf), fit = as.vector(predicted$fit),
       se = as.vector(predicted$se.fit))
}
exactly <- function(model, kinds) {
  residuals <- sapply(kinds, function(kind) residuals(model, kind)[1:20], simplify = FALSE)
  c(describe(model), list(log_likelihood = as.numeric(logLik(model)), residuals = residuals,
                          deviance = sum(residuals(model)^2)))
}
efs <- function(...) describe(gam(..., data = d, optimizer = "efs"))
# The Pearson residuals of gammals do not have unit variance, and are left out.
kinds <- c("deviance", "pearson", "response")
unlinked <- gammals(link = list("identity", "identity"))

classes <- gam(list(class ~ x + g, ~ z), family = multinom(K = 2), data = d)
# logLik() of multinom is off by a constant.
classes$aic <- 2 * sum(classes$edf) - 2 * sum(log(predict(classes, type = "response")[cbind(1:n, d$class + 1)]))
chances <- predict(classes, new, type = "response", se.fit = TRUE)
cox <- coxph(Surv(t, seen) ~ x + g + offset(o), d, weights = wt, ties = "breslow", robust = FALSE)
curves <- summary(survfit(cox, new, ctype = 1, stype = 2, conf.type = "log-log"), times)
zero <- survfit(cox, data.frame(x = 0, g = "a", o = 0), ctype = 1, stype = 2)
smooth_cox <- gam(t ~ g + s(x), family = cox.ph(), weights = seen, data = d)
grid <- transform(new[rep(1:6, each = 4), ], t = times)

results <- list(
  gaussian_ls = exactly(gam(list(normal ~ x + g, ~ z), family = gaulss(b = 0), data = d), kinds),
  gamma_ls = exactly(gam(list(positive ~ x + g, ~ z), family = unlinked, data = d), kinds[-2]),
  multinomial = c(exactly(classes, "deviance"), list(chances = lapply(chances, as.vector))),
  smooth_gaussian_ls = efs(list(normal ~ g + s(x), ~ s(z)), family = gaulss(b = 0)),
  smooth_gamma_ls = efs(list(positive ~ g + s(x), ~ s(z)), family = unlinked),
  smooth_multinomial = efs(list(class ~ g + s(x), ~ s(z)), family = multinom(K = 2)),
  smooth_cox = c(describe(smooth_cox), list(
    survival = lapply(predict(smooth_cox, grid, type = "response", se.fit = TRUE), as.vector))),
  coxph = list(
    coef = unname(coef(cox)), se = unname(sqrt(diag(vcov(cox)))), log_likelihood = cox$loglik[2],
    martingale = unname(residuals(cox)[1:40]),
    deviance = unname((sqrt(d$wt) * residuals(cox, "deviance"))[1:40]),
    baseline = summary(zero, times)$cumhaz,
    curves = lapply(list(fit = curves$surv, se = curves$std.err, lower = curves$lower,
                         upper = curves$upper, cumulative_hazard = curves$cumhaz), as.vector)))
lines <- sprintf('"%s":%s', names(results), sapply(results, toJSON, auto_unbox = TRUE, digits = I(7)))
writeLines(c("{", paste(lines, collapse = ",\n"), "}"), "likelihoods.json")
