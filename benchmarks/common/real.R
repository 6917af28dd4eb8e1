# Runs one R package on a real design. Called by peers.py.
# Arguments: folder, package, job, n, p. The result starts with the seconds that it took.
args <- commandArgs(trailingOnly = TRUE)
if (!suppressMessages(requireNamespace(args[2], quietly = TRUE))) quit(status = 3)
read <- function(name) {
  file <- file.path(args[1], name)
  readBin(file, "double", file.size(file) / 8)
}
X <- matrix(read("X"), as.integer(args[4])); y <- read("y"); extra <- read("extra")

solve <- switch(args[3],
  cv = function() min(glmnet::cv.glmnet(X, y, foldid = extra + 1)$cvm),
  path = function() length(glmnet::glmnet(X, y, lambda.min.ratio = 0.01)$lambda),
  rq = function() quantreg::rq.fit.fnb(cbind(1, X), y)$coefficients[1],
  sparsegl = function() length(sparsegl::sparsegl(X, y, extra + 1, asparse = 0.5, lambda.factor = 0.1)$lambda),
  susie = function() unlist(lapply(susieR::susie(X, y)$sets$cs, function(set) c(set - 1, -1)))
)
seconds <- c()
while (length(seconds) < 5 && sum(seconds) < 2) {
  start <- Sys.time()
  found <- solve()
  seconds <- c(seconds, as.numeric(Sys.time() - start, units = "secs"))
}
writeBin(c(min(seconds), as.numeric(found)), file.path(args[1], "result"))
