# mgcv's and gamlss's side of curves.py. Arguments: the part, and a folder of numbered data sets.
arguments <- commandArgs(TRUE)
if (!requireNamespace(if (arguments[1] == "planted") "mgcv" else "gamlss", quietly = TRUE)) quit(status = 1)

planted <- function(data) {
  fit <- mgcv::gam(y ~ s(x) + s(z) + a + b, data = data, method = "REML")
  terms <- predict(fit, type = "terms", se.fit = TRUE)
  data.frame(
    fitted = fitted(fit), curve = terms$fit[, "s(x)"], error = terms$se.fit[, "s(x)"],
    p_x = summary(fit)$s.pv[1], p_z = summary(fit)$s.pv[2]
  )
}

centiles <- function(data) {
  suppressMessages(library(gamlss))
  train <<- data[data$train == 1, ]
  new <- data[data$train == 0, ]
  seconds <- system.time(fit <- gamlss(
    y ~ pb(sqrt(age)), ~ pb(sqrt(age)), ~ pb(sqrt(age)), family = BCTo, data = train, trace = FALSE
  ))[[3]]
  at <- predictAll(fit, newdata = new["age"], data = train)
  levels <- c(0.03, 0.1, 0.25, 0.5, 0.75, 0.9, 0.97)
  data.frame(sapply(levels, qBCTo, at$mu, at$sigma, at$nu, at$tau), seconds)
}

for (file in list.files(arguments[2], "csv$", full.names = TRUE)) {
  try(write.csv(get(arguments[1])(read.csv(file)), paste0(file, ".out"), row.names = FALSE))
}
