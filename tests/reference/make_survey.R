# Writes survey.csv and survey.json: a simulated survey, its errors by svyglm, and pooling by mice.
library(survey); library(mice)
set.seed(1); n <- 240
d <- data.frame(stratum = rep(1:8, each = 30), psu = sample(1:3, n, TRUE), x = round(rnorm(n), 3),
                g = sample(c("a", "b", "c"), n, TRUE), w = round(runif(n, 1, 5), 2))
d$y <- round(d$x + 0.4 * (d$g == "b") + sin(d$stratum * d$psu) + rnorm(n), 3)
d$lacking <- ifelse(runif(n) < 0.2 | (d$stratum == 1 & d$psu == 1), NA, d$x)
imputed <- mice(d[c("y", "lacking", "g")], m = 5, printFlag = FALSE)
for (k in 1:5) d[[paste0("x", k)]] <- complete(imputed, k)$lacking
write.csv(d, "survey.csv", row.names = FALSE)

errors <- function(formula, ids) {
  design <- svydesign(ids, strata = ~stratum, weights = ~w, nest = TRUE, data = d)
  fit <- svyglm(formula, design)
  df <- degf(fit$survey.design)
  list(coef = unname(coef(fit)), se = unname(SE(fit)), p = unname(coef(summary(fit, df.resid = df))[, 4]))
}
fits <- with(imputed, lm(y ~ lacking + g))
pooled <- pool(fits)
jsonlite::write_json(list(
  clusters = errors(y ~ x + g, ~psu), rows = errors(y ~ x + g, ~1), lacking = errors(y ~ lacking + g, ~psu),
  pooled = c(as.list(summary(pooled)[c("estimate", "std.error", "df", "p.value")]), list(fmi = pooled$pooled$fmi)),
  D1 = as.vector(D1(fits, with(imputed, lm(y ~ lacking)))$result)
), "survey.json", digits = 12)
