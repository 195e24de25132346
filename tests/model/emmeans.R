# Writes emmeans.csv, which test_effects.py expects: Rscript emmeans.R
library(emmeans)
i <- 0:89
data <- data.frame(
  a = c("p", "q", "r")[(i * i + i %/% 7) %% 3 + 1], b = c("u", "v")[(i %% 5 == 0) + 1],
  w = exp(sin(i)), time = i %% 4
)
data$y <- cos(i * i) + data$w * (data$a == "q") + data$time * (data$b == "v")
model <- lm(y ~ a * b * time + a * w, data)
at <- list(time = 3)
means <- emmeans(model, ~a, at = at)
asked <- list(
  means = means,
  means_by = emmeans(model, ~ a | b, at = c(at, w = 2)),
  pairwise = contrast(means, "revpairwise"),
  interaction = contrast(emmeans(model, ~ a * b, at = at), interaction = "trt.vs.ctrl"),
  slope = emtrends(model, ~1, var = "w", at = at)
)
rows <- lapply(names(asked), function(name) {
  table <- as.data.frame(confint(asked[[name]], adjust = "none"))
  data.frame(name, setNames(table[ncol(table) - c(4, 3, 1, 0)], c("fit", "se", "lower", "upper")))
})
write.csv(do.call(rbind, rows), "emmeans.csv", row.names = FALSE)
