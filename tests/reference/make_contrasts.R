# Writes contrasts.json: CR2 tests by clubSandwich, and an average effect by svycontrast.
library(clubSandwich); library(survey)
births <- read.csv("../../data/birthwt.csv")
club <- function(formula, cluster) {
  found <- coef_test(lm(formula, births), vcov = "CR2", cluster = cluster)
  list(se = found$SE, df = found$df_Satt)
}

d <- read.csv("survey.csv")
design <- svydesign(~psu, strata = ~stratum, weights = ~w, nest = TRUE, data = d)
fit <- svyglm(y ~ g * x + I(x^2), design)
average <- function(from, to, rows = TRUE) {
  columns <- function(change) model.matrix(~ g * x + I(x^2), do.call(transform, c(list(d), change)))
  found <- svycontrast(fit, apply((columns(to) - columns(from))[rows, ], 2, weighted.mean, d$w[rows]))
  c(coef(found), SE(found), degf(design))
}
level <- function(x) list(g = factor(x, c("a", "b", "c")))
jsonlite::write_json(list(
  rows = club(bwt ~ factor(race) + smoke + lwt + ht, seq_len(nrow(births))),
  groups = club(bwt ~ ht, seq_len(nrow(births))),
  clusters = club(bwt ~ factor(race) + smoke + lwt + ht, births$age),
  level = average(level("a"), level("b")),
  step = average(list(x = d$x), list(x = d$x + 1)),
  domain = average(list(x = 0), list(x = 2), d$g == "c")
), "contrasts.json", digits = 12)
