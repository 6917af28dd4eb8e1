# Writes means.json: adjusted means of survey.csv, by svypredmeans and by emmeans.
library(survey); library(emmeans)
d <- read.csv("survey.csv", stringsAsFactors = TRUE)
d$g <- factor(d$g); d$h <- factor(ifelse(d$x1 > 0, "u", "v"))
d$b <- as.numeric(d$g == "b")
design <- svydesign(~psu, strata = ~stratum, weights = ~w, nest = TRUE, data = d)
margins <- svypredmeans(svyglm(y ~ x + h, design), ~b, predictat = c(0, 1))
plain <- as.data.frame(emmeans(lm(y ~ x + h + g, d), ~g, weights = "proportional"))
jsonlite::write_json(list(
  survey = list(estimate = unname(coef(margins)), se = unname(sqrt(diag(vcov(margins))))),
  emmeans = list(estimate = plain$emmean, se = plain$SE)
), "means.json", digits = 12)
