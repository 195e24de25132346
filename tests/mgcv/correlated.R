# Simulate data/correlated.csv.gz, and write lme4's fits to it into correlated.json.
# Usage, from this folder: Rscript correlated.R
suppressMessages(library(lme4))
set.seed(18)
d <- expand.grid(item = 1:30, subject = 1:24)
d <- d[runif(nrow(d)) < 0.9, ]
n <- nrow(d)
d$a <- c("a1", "a2")[1 + (d$subject + d$item) %% 2]
d$b <- c("b1", "b2")[1 + (d$subject %/% 2 + d$item %/% 2) %% 2]
d$f <- sample(c("f1", "f2", "f3"), n, TRUE)
d$x <- round(rnorm(n, 2), 2)
d$half <- c("early", "late")[1 + (d$item > 15)]
effects <- function(levels, z, size) {
  root <- diag(ncol(z)) + 0.5 * upper.tri(diag(ncol(z)))
  rowSums(z * (size * matrix(rnorm(max(levels) * ncol(z)), ncol = ncol(z)) %*% root)[levels, ])
}
of_items <- effects(d$item, model.matrix(~a, d), 0.5)
slopes <- effects(d$subject, cbind(1, d$x - 2), 0.5)
cells <- 2 * d$subject - (d$half == "early")
d$y <- round(0.3 * d$x + slopes + effects(cells, cbind(1, d$x - 2), 0.4) + rnorm(n), 3)
d$cell <- round(effects(d$subject, model.matrix(~ 0 + f, d), 0.6) + rnorm(n), 3)
d$rt <- round(effects(d$subject, model.matrix(~ a * b, d), 0.7) + of_items + rnorm(n), 3)
d$noise <- round(rnorm(n), 3)
d$count <- rpois(n, exp(1 + 0.6 * (slopes + of_items)))
d$hit <- rbinom(n, 1, plogis(2 * slopes + of_items))
d$subject <- sprintf("s%02d", d$subject)
d$item <- sprintf("i%02d", d$item)
write.csv(d, gzfile("data/correlated.csv.gz"), row.names = FALSE, quote = FALSE)

cases <- list(
  slopes = "y ~ x + (1 + x | subject)",
  nested = "y ~ x + (x | subject / half)",
  factor = "cell ~ f + (0 + f | subject)",
  maximal = "rt ~ a * b + (a * b | subject) + (a | item)",
  singular = "noise ~ a * b + (a * b | subject) + (a + x | item)",
  poisson = "count ~ x + a + (x | subject) + (a | item)",
  binomial = "hit ~ x + (x | subject) + (1 | item)")
rows <- round(seq(1, n, length.out = 25))
# lmer's own search can stop where a variance is 0 and the optimum lies across that bound.
unbounded_lmer <- function(formula) {
  parts <- lFormula(formula, d)
  criterion <- do.call(mkLmerDevfun, parts)
  best <- minqa::bobyqa(0.3 * parts$reTrms$theta + 0.05, criterion,
                        control = list(rhobeg = 0.1, rhoend = 1e-8, maxfun = 1e5))
  criterion(best$par)
  mkMerMod(environment(criterion), c(best, conv = 0), parts$reTrms, parts$fr)
}
describe <- function(formula, name) {
  linear <- !name %in% c("poisson", "binomial")
  model <- if (linear) {
    unbounded_lmer(as.formula(formula))
  } else {
    glmer(as.formula(formula), d, name, glmerControl("bobyqa"))
  }
  parts <- as.data.frame(VarCorr(model))
  list(formula = formula, family = if (linear) "gaussian" else name, n_obs = n,
       reml = if (linear) REMLcrit(model) / 2 else NA, scale = sigma(model)^2,
       singular = any(abs(getME(model, "theta"))[getME(model, "lower") == 0] < 1e-3),
       fixed_se = I(unname(sqrt(diag(as.matrix(vcov(model)))))),
       sd = parts$sdcor[is.na(parts$var2)], correlation = I(parts$sdcor[!is.na(parts$var2)]),
       rows = rows - 1, fit = unname(predict(model)[rows]))
}
lines <- vapply(Map(describe, cases, names(cases)), jsonlite::toJSON, "",
                auto_unbox = TRUE, digits = 7, na = "null")
writeLines(c("{", paste0('"', names(cases), '": ', lines, collapse = ",\n"), "}"), "correlated.json")
