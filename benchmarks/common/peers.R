# Times one R package on one workload. Called by peers.py.
# Arguments: folder, package, "single", "coupled" or "huber", n, p, group size, tau or delta.
args <- commandArgs(trailingOnly = TRUE)
folder <- args[1]; package <- args[2]; coupled <- args[3] == "coupled"
n <- as.integer(args[4]); p <- as.integer(args[5]); size <- as.integer(args[6])
tau <- as.numeric(args[7])
if (!suppressMessages(requireNamespace(package, quietly = TRUE))) quit(status = 3)

read <- function(name) {
  file <- file.path(folder, name)
  readBin(file, "double", file.size(file) / 8)
}
X <- matrix(read("X"), n, p); y <- read("y"); lambda <- read("lambdas")
group <- rep(seq_len(p / size), each = size)
if (package == "glmnet") glmnet::glmnet.control(fdev = 0, devmax = 1)

solve <- switch(paste(package, args[3]),
  "glmnet single" = function() glmnet::glmnet(X, y, lambda = lambda, standardize = FALSE),
  "SALES single" = function() SALES::ernet(X, y, lambda = lambda, tau = tau, standardize = FALSE),
  "SALES coupled" = function() SALES::cpernet(X, y, lambda = lambda, tau = tau, standardize = FALSE),
  "GPER single" = function() GPER::gper(X, y, group, tau, "GLasso", lambda = lambda),
  "GPER coupled" = function() {
    GPER::cogper(X, y, lambda = lambda, group = group, tau = tau, method = "GLasso")
  },
  # hqreg's Huber loss is ours over 2 delta, and its check loss is ours.
  "hqreg huber" = function() {
    hqreg::hqreg_raw(X, y, "huber", gamma = tau, lambda = lambda / (2 * tau))
  },
  "hqreg single" = function() hqreg::hqreg_raw(X, y, "quantile", tau = tau, lambda = lambda),
  "hdqr single" = function() hdqr::hdqr(X, y, tau, lambda = lambda, standardize = FALSE),
  "quantreg single" = function() {
    one <- function(level) {
      quantreg::rq.fit.lasso(cbind(1, X), y, tau, c(0, rep(2 * n * level, p)))$coefficients
    }
    list(beta = sapply(lambda, one))
  }
)

seconds <- c()
while (length(seconds) < 7 && sum(seconds) < 4) {
  start <- Sys.time()
  fit <- solve()
  seconds <- c(seconds, as.numeric(Sys.time() - start, units = "secs"))
}
# hqreg and quantreg keep the intercept among the coefficients.
intercept <- as.numeric(if (package == "glmnet") fit$a0 else fit$b0)
coefficients <- rbind(if (length(intercept)) intercept, as.matrix(fit$beta))
if (coupled) {
  scale <- if (package == "GPER") fit$phi else fit$theta
  coefficients <- rbind(coefficients, as.numeric(fit$t0), as.matrix(scale))
}
writeBin(c(min(seconds), as.numeric(coefficients)), file.path(folder, "result"))
