# Writes the data sets of cases.json. Usage, in this folder: Rscript simulate.R
set.seed(1)
save_table <- function(table, name) {
  numeric <- sapply(table, is.double)
  table[numeric] <- round(table[numeric], 3)
  write.csv(table, file.path("data", name), row.names = FALSE, quote = FALSE)
}
draw <- function(levels, n) factor(sample(levels, n, replace = TRUE))

n_trials <- 36
trials <- data.frame(trial = factor(sprintf("t%02d", 1:n_trials)),
                     subject = factor(rep(paste0("s", 1:6), each = 6)),
                     type = factor(rep(c("foil", "new", "word"), 12)), w = runif(n_trials))
lengths <- sample(10:16, n_trials, replace = TRUE)
d <- trials[rep(1:n_trials, lengths), ]
n <- nrow(d)
d <- cbind(d, time = 20 * (sequence(lengths) - 1), x = runif(n), z = runif(n, 1, 3), v = rnorm(n),
           u = runif(n, 0.5, 2), hour = runif(n, 1, 22), f = draw(c("a", "b", "c"), n),
           g = draw(c("no", "yes"), n), o = draw(c("o1", "o2", "o3"), n),
           item = sample(8:19, n, replace = TRUE), flag = runif(n) < 0.4, wt = runif(n, 0.3, 3))
by_level <- function(level, sd) rnorm(nlevels(factor(level)), sd = sd)[factor(level)]
d$y <- with(d, 6 + sin(2 * pi * x) * (0.5 + as.integer(f) / 2) + cos(3 * z) + sin(4 * x * z) / 2 +
  0.3 * v^2 + u * cos(5 * x) / 2 + sin(2 * pi * hour / 24) + (g == "yes") * (0.5 + sin(3 * z) / 2) +
  as.integer(o) * (x - 0.5)^2 + by_level(subject, 0.6) + by_level(subject, 0.4) * v +
  by_level(subject, 0.6) * sin(5 * x) + by_level(item, 0.5) + by_level(subject:f, 0.4) +
  rnorm(n, sd = 0.4))
noise <- unlist(lapply(lengths, function(length) arima.sim(list(ar = 0.6), length, sd = 0.4)))
d$eeg <- with(d, as.integer(type) * sin(time / 45) + cos(5 * w) + sin(4 * w) * cos(time / 60) +
  by_level(trial, 0.6) + by_level(trial, 0.6) * sin(time / 70) +
  by_level(subject, 0.6) * cos(time / 50) + noise)
save_table(d, "small.csv")

# Rows of the data, of which the second half is moved beyond its range in one or all variables.
new <- d[round(seq(1, n, length.out = 16)), ]
beyond <- list(x = c(-0.2, 1.3), z = c(3.4, 0.8), v = c(-4, 4), hour = c(-3, 30),
               time = c(340, -30), w = c(-0.1, 1.1))
for (i in seq_along(beyond)) new[c(8 + i, 15, 16), names(beyond)[i]] <- beyond[[i]][c(1 + i %% 2, 1, 2)]
save_table(new, "small_new.csv")

many <- data.frame(x = runif(2400, 0, 100), z = runif(2400, 0, 100))
many$y <- with(many, sin(x / 12) + cos(x * z / 1500) + rnorm(2400, sd = 0.5))
save_table(many, "many.csv")
save_table(many[1:16, ], "many_new.csv")
