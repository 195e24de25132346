# Simulates data/families.csv, fits the families to it with mgcv, and writes families.json.
# Usage, in this folder: Rscript families.R
suppressMessages({ library(mgcv); library(jsonlite) })
set.seed(2)
n <- 300
d <- data.frame(x = runif(n), z = runif(n), f = factor(sample(c("a", "b"), n, TRUE)),
                g = factor(sample(paste0("g", 0:7), n, TRUE)), wt = sample(1:3, n, TRUE),
                exposure = runif(n, 0.5, 2), tries = sample(3:12, n, TRUE))
eta <- with(d, sin(6 * x) + z^2 + (f == "b") / 2 + rnorm(8, sd = 0.5)[g] - 0.5)
d$hit <- rbinom(n, 1, plogis(1.5 * eta))
d$hits <- rbinom(n, d$tries, plogis(eta))
d$count <- rpois(n, 3 * d$exposure * exp(eta / 2))
d$burst <- rnbinom(n, size = 3, mu = 5 * exp(eta))
d$rt <- rgamma(n, shape = 10 * d$wt, scale = 60 * exp(eta / 4) / d$wt)
d$eeg <- 5 + eta + rt(n, 4) / 2
d$amount <- rTweedie(2 * exp(eta), p = 1.4, phi = 2)
d$share <- rbeta(n, 12 * plogis(eta / 2), 12 * plogis(-eta / 2))
d$rating <- 1 + findInterval(2 * eta + rlogis(n), c(-2, 0, 1, 3))
d$clumped <- rbinom(n, d$tries, rbeta(n, 4 * plogis(eta), 4 * plogis(-eta)))
numeric <- sapply(d, is.double)
d[numeric] <- round(d[numeric], 3)
write.csv(d, "data/families.csv", row.names = FALSE, quote = FALSE)

case <- function(left, family, link, r_family, weights = NULL, offset = "") {
  list(left = left, family = family, link = link, r_family = r_family, weights = weights,
       offset = offset)
}
cases <- list(
  logit = case("hit", "binomial", "logit", binomial()),
  probit = case("cbind(hits, tries - hits)", "binomial", "probit", binomial("probit")),
  cloglog = case("hit", "binomial", "cloglog", binomial("cloglog"), "wt"),
  poisson = case("count", "poisson", "log", poisson(), "wt", " + offset(log(exposure))"),
  poisson_sqrt = case("count", "poisson", "sqrt", poisson("sqrt")),
  gamma = case("rt", "gamma", "inverse", Gamma()),
  gamma_weights = case("rt", "gamma", "log", Gamma("log"), "wt"),
  inverse_gaussian = case("rt", "inverse_gaussian", "log", inverse.gaussian("log")),
  gaussian_log = case("eeg", "gaussian", "log", gaussian("log"), "wt"),
  negative_binomial = case("burst", "negative_binomial", "log", quote(nb())),
  scaled_t = case("eeg", "scaled_t", "identity", quote(scat(min.df = 1))),
  tweedie = case("amount", "tweedie", "log", quote(tw())),
  tweedie_weights = case("amount", "tweedie", "log", quote(tw()), "wt", " + offset(log(exposure))"),
  beta = case("share", "beta", "logit", quote(betar())),
  beta_weights = case("share", "beta", "cloglog", quote(betar(link = "cloglog")), "wt"),
  ordinal = case("rating", "ordinal", NULL, quote(ocat(R = 5))),
  ordinal_weights = case("rating", "ordinal", NULL, quote(ocat(R = 5)), "wt"),
  quasi_poisson = case("burst", "quasi_poisson", "log", quasipoisson(), "wt"),
  quasi_binomial = case("cbind(clumped, tries - clumped)", "quasi_binomial", "logit",
                        quasibinomial()))
rights <- c(unpenalized = "f + z + s(x, bs='cr', k=5, fx=TRUE)",
            smooth = "f + z + s(x, bs='cr')", mixed = "f + z + s(x, bs='cr') + s(g, bs='re')")
rows <- 1:12

describe <- function(case, right) {
  formula <- paste0(case$left, " ~ ", right, case$offset)
  args <- list(as.formula(formula), eval(case$r_family), d, method = "REML",
               control = gam.control(epsilon = 1e-10, newton = list(conv.tol = 1e-7)))
  if (!is.null(case$weights)) args$weights <- d[[case$weights]]
  model <- do.call(gam, args)
  link <- predict(model, d[rows, ], se.fit = TRUE)
  found <- list(formula = formula, family = case$family, link = case$link, weights = case$weights,
                n_obs = n, edf = sum(model$edf), scale = model$sig2, reml = unname(model$gcv.ubre),
                fit = as.vector(link$fit), se = as.vector(link$se.fit),
                shapes = if (!is.null(model$family$getTheta)) I(model$family$getTheta(TRUE)))
  if (right != rights["unpenalized"]) return(found)
  response <- predict(model, d[rows, ], type = "response", se.fit = TRUE)
  kinds <- c("deviance", if (case$family != "ordinal") "pearson", "response")
  # With weights, the other residuals of betar do not add up to mgcv's own deviance.
  if (case$family == "beta" && !is.null(case$weights)) kinds <- "response"
  residuals <- sapply(kinds, simplify = FALSE,
                      function(kind) unname(residuals(model, kind)[rows]))
  # mgcv's own working residuals are Newton's, and its likelihood takes the scale from REML.
  plain <- model
  if (is.null(found$shapes)) {
    plain <- glm(model$y ~ model.matrix(model) - 1, case$r_family, weights = model$prior.weights,
                 offset = model$offset, start = coef(model))
    residuals$working <- unname(residuals(plain, "working")[rows])
  }
  c(found, list(deviance = deviance(model), deviance_explained = summary(model)$dev.expl,
                log_likelihood = as.numeric(logLik(plain)),
                mean = as.vector(response$fit), mean_se = as.vector(response$se.fit),
                residuals = residuals))
}
grid <- expand.grid(right = names(rights), case = names(cases), stringsAsFactors = FALSE)
lines <- mapply(function(case, right) {
  result <- Filter(length, describe(cases[[case]], rights[right]))
  sprintf('"%s %s":%s', case, right, toJSON(result, auto_unbox = TRUE, digits = I(8)))
}, grid$case, grid$right)
writeLines(c("{", paste(lines, collapse = ",\n"), "}"), "families.json")
