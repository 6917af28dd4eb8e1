# Writes pooled.json: mitml's D1 and D2 tests on the imputations in survey.csv, and survreg's
# log-likelihood for its response when that is censored on both sides.
library(mitml); library(survival)
d <- read.csv("survey.csv")
imputed <- as.mitml.list(lapply(1:5, function(k) transform(d, x = d[[paste0("x", k)]])))
full <- with(imputed, lm(y ~ x + g))
nulls <- list(g = with(imputed, lm(y ~ x)), x = with(imputed, lm(y ~ g)))
wald_p <- function(a, b) with(anova(b, a)[2, ], pchisq(F * Df, Df, lower.tail = FALSE))
d2 <- lapply(nulls, function(null) list(
  single = mapply(wald_p, full, null), pooled = testModels(full, null, method = "D2")$test[, "P(>F)"]))
d1 <- testModels(full, nulls$g, method = "D1", df.com = nrow(d) - 4)$test[, "P(>F)"]
seen <- with(d, Surv(ifelse(y <= -0.5, NA, pmin(y, 2)), ifelse(y >= 2, NA, pmax(y, -0.5)), type = "interval2"))
tobit <- survreg(seen ~ x, d, dist = "gaussian")
jsonlite::write_json(list(
  D1 = d1, D2 = d2, tobit = list(coef = unname(coef(tobit)), scale = tobit$scale, loglik = tobit$loglik[2])
), "pooled.json", digits = NA, auto_unbox = TRUE)
