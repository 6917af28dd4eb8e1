# Writes peers.json: fits of other packages to birthwt, for the manual's table of conversions.
d <- read.csv("../../data/birthwt.csv")
X <- with(d, cbind(age, lwt, race == 2, race == 3, smoke, ht, ui)); y <- d$bwt / 1000
group <- c(1, 2, 3, 3, 4, 5, 6); n <- nrow(X)
last <- function(values) as.matrix(values)[, ncol(as.matrix(values))]
fits <- list()
fits$glmnet <- last(coef(glmnet::glmnet(X, y, lambda = 0.05, alpha = 0.6, thresh = 1e-16)))
fits$grpreg <- last(grpreg::grpreg(X, y, group, lambda = c(0.2, 0.05), eps = 1e-12)$beta)
fit <- SALES::ernet(X, y, lambda = 0.02, tau = 0.8, standardize = FALSE, eps = 1e-16)
fits$ernet <- c(fit$b0, last(fit$beta))
fit <- SALES::ernet(X, y, lambda = 0.02, tau = 0.8, eps = 1e-16)
fits$ernet_standardized <- c(fit$b0, last(fit$beta))
fit <- SALES::cpernet(X, y, w = 2, lambda = 0.02, tau = 0.8, pf.scale = rep(0.1, 7),
                      standardize = FALSE, eps = 1e-16)
fits$cpernet <- c(fit$b0, last(fit$beta), fit$t0, last(fit$theta))
fit <- GPER::gper(X, y, group, 0.8, "GLasso", lambda = 0.02, eps = 1e-16)
fits$gper <- c(fit$b0, last(fit$beta))
fit <- GPER::cogper(X, y, lambda = 0.002, group = group, tau = 0.8, method = "GLasso", eps = 1e-16)
fits$cogper <- c(fit$b0, last(fit$beta), fit$t0, last(fit$phi))
fits$quantreg <- quantreg::rq.fit.lasso(cbind(1, X), y, 0.3, c(0, rep(4, 7)))$coefficients
lines <- sprintf(' "%s": [%s]', names(fits), sapply(fits, function(x) toString(signif(x, 8))))
writeLines(c("{", paste(lines, collapse = ",\n"), "}"), "peers.json")
