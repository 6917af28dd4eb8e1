# Writes designs.json, R's model matrices. Run from the repository's root:
#   Rscript tests/reference/make_designs.R
library(splines)
d <- read.csv("data/birthwt.csv")
d$group <- c("white", "black", "other")[d$race]
d$gappy <- replace(d$lwt, c(3, 50, 120), NA)
rows <- c(1, 2, 10, 68, 93, 130, 131, 189)
new <- transform(d[rows, ], age = c(10, 13, 14, 20, 30, 45, 47, 55), lwt = lwt + 40)

terms <- c(
  "bs(age,3)", "bs(age, df=5)", "bs(lwt, knots=c(110, 150), degree=2)", "bs(ftv, df=6)",
  "bs(age, df=5, intercept=TRUE) - 1", "bs(age, 5, Boundary.knots=c(18, 40))",
  "ns(age,3)", "ns(age, 1)", "ns(lwt, knots=c(110, 150), Boundary.knots=c(90, 200))",
  "poly(age,3)", "poly(age,3,raw=TRUE)", "bs(age, df=5) + gappy", "scale(age) + scale(gappy)",
  "scale(age, center=FALSE) + scale(lwt, scale=FALSE)", "factor(race) + as.factor(ftv > 0)",
  "group", "relevel(factor(group), ref=\"white\")", "relevel(factor(race), ref=\"2\")",
  "factor(race, levels=c(3, 1, 2), labels=c(\"o\", \"w\", \"b\"))",
  "C(factor(race), contr.sum)", "C(factor(race), helmert)", "C(factor(race), poly)",
  "cut(age, c(0,20,30,60))", "cut(age, c(0, 20, 30, Inf), right=FALSE)",
  "ifelse(age > 25, lwt, 0)", "ifelse(smoke == 1, \"yes\", \"no\")",
  "log(lwt) + sqrt(age) + log(age, 2)", "I(age^2) + I(-age^2 / 2) + I(2^ftv * 3)",
  "I(age > 20 & lwt < 150 | ht == 1)", "I(!smoke == 1)", "I(race %in% c(1, 3))",
  "I(age %% 5) + I(age %/% 5)", "I((age > 20) + (lwt > 130))", "I(group == \"white\")",
  "I(gappy > 120)", "ifelse(smoke == 1, gappy, 0)", "ifelse(is.na(gappy), 0, gappy)",
  "pmax(age - 30, 0) + abs(lwt - 120)", "cbind(age, lwt)",
  "age*smoke + lwt", "age:smoke", "(age + lwt + smoke)^2", "age^2", "age*lwt*ht - age:lwt:ht",
  "group*smoke", "group*factor(smoke)", "age:group", "age + age:group", "group + age %in% group",
  "age %in% (smoke + lwt)", "group/age", "bs(age,3)*group", "age - 1", "0 + group + factor(ht)",
  "-1 + age + group", ". - low - ptl - group"
)
cases <- lapply(terms, function(right) suppressWarnings({
  fit <- lm(as.formula(paste("bwt ~", right)), d)
  X <- model.matrix(fit)
  list(
    terms = right, n = nrow(X), rows = unname(X[as.character(rows), , drop = FALSE]),
    sums = unname(colSums(X)),
    new = unname(model.matrix(delete.response(terms(fit)), new, contrasts.arg = fit$contrasts,
                              xlev = fit$xlevels))
  )
}))
lines <- sapply(cases, jsonlite::toJSON, digits = I(12), auto_unbox = TRUE)
writeLines(c("[", paste(lines, collapse = ",\n"), "]"), "tests/reference/designs.json")
