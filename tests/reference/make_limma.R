# Writes limma.json: limma's empirical Bayes moderation of variances with unequal degrees of freedom.
set.seed(1)
df <- rep(c(4, 9, 18), 20)
cases <- lapply(list(varied = 5 / rchisq(60, 5), alike = rep(1, 60)), function(truth) {
  variances <- signif(truth * rchisq(60, 3 * df) / (3 * df), 6)
  fit <- limma::squeezeVar(variances, df)
  list(variances = variances, df = df, prior_variance = fit$var.prior,
       prior_df = min(fit$df.prior, 1e8), posterior = fit$var.post)
})
jsonlite::write_json(cases, "limma.json", digits = 10, auto_unbox = TRUE)
