# Times one R package on one workload. Called by peers.py.
# Arguments: folder, package, "single" or "coupled", n, p, group size, tau.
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

solve <- switch(paste(package, coupled),
  "glmnet FALSE" = function() glmnet::glmnet(X, y, lambda = lambda, standardize = FALSE),
  "SALES FALSE" = function() SALES::ernet(X, y, lambda = lambda, tau = tau, standardize = FALSE),
  "SALES TRUE" = function() SALES::cpernet(X, y, lambda = lambda, tau = tau, standardize = FALSE),
  "GPER FALSE" = function() GPER::gper(X, y, group, tau, "GLasso", lambda = lambda),
  "GPER TRUE" = function() {
    GPER::cogper(X, y, lambda = lambda, group = group, tau = tau, method = "GLasso")
  }
)

seconds <- c()
while (length(seconds) < 7 && sum(seconds) < 4) {
  start <- Sys.time()
  fit <- solve()
  seconds <- c(seconds, as.numeric(Sys.time() - start, units = "secs"))
}
coefficients <- rbind(as.numeric(if (package == "glmnet") fit$a0 else fit$b0), as.matrix(fit$beta))
if (coupled) {
  scale <- if (package == "GPER") fit$phi else fit$theta
  coefficients <- rbind(coefficients, as.numeric(fit$t0), as.matrix(scale))
}
writeBin(c(min(seconds), as.numeric(coefficients)), file.path(folder, "result"))
