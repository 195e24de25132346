# mgcv's fits of the overlapping responses in data/overlap.csv, through matrix arguments.
# Run from this folder: Rscript overlap.R
library(mgcv)
recording <- read.csv("data/overlap.csv")
n <- nrow(recording)

# For each sample, the lags in ms from the events whose windows cover it, and 1 where there is one.
lags_of <- function(event, window) {
  onsets <- which(recording$event == event)
  lags <- lapply(seq_len(n), function(i) Filter(function(x) x >= window[1] && x <= window[2], (i - onsets) * 20))
  width <- max(lengths(lags))
  padded <- function(f) t(sapply(lags, function(x) c(f(x), rep(0, width - length(x)))))
  list(lag = padded(identity), weight = padded(function(x) x * 0 + 1))
}
stim <- lags_of("stim", c(-100, 600))
press <- lags_of("press", c(-200, 400))
used <- rowSums(stim$weight) + rowSums(press$weight) > 0
data <- list(y = recording$y[used], L1 = stim$lag[used, ], W1 = stim$weight[used, ],
             L2 = press$lag[used, ], W2 = press$weight[used, ])
starts <- c(TRUE, diff(which(used)) > 1)
formula <- y ~ 0 + s(L1, by = W1, bs = "cr", k = 9) + s(L2, by = W2, bs = "cr", k = 8)
times <- seq(-100, 400, 50)
new <- data.frame(L1 = times, L2 = times, W1 = rep(1:0, each = 11), W2 = rep(0:1, each = 11))

describe <- function(fit) {
  predicted <- predict(fit, new, se.fit = TRUE)
  list(fit = c(predicted$fit), se = c(predicted$se.fit), edf = sum(fit$edf), scale = fit$sig2, n_obs = sum(used))
}
fits <- list(
  independent = describe(gam(formula, data = data, method = "REML")),
  ar1 = describe(bam(formula, data = data, rho = 0.5, AR.start = starts))
)
jsonlite::write_json(fits, "overlap.json", digits = 8, auto_unbox = TRUE)
