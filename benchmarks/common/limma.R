# Called by arrays.py. Arguments: folder, package, and for limma the number of samples.
# For a data package, the result is the number of samples and then the expression matrix.
# For limma, it is the moderated p-values of the last column, in a regression of absolute residuals.
args <- commandArgs(trailingOnly = TRUE)
if (!suppressMessages(requireNamespace(args[2], quietly = TRUE))) quit(status = 3)
read <- function(name) {
  file <- file.path(args[1], name)
  readBin(file, "double", file.size(file) / 8)
}

if (args[2] == "limma") {
  n <- as.integer(args[3])
  X <- matrix(read("X"), n); Y <- matrix(read("Y"), ncol = n)
  sizes <- abs(t(qr.resid(qr(X), t(Y)) / sqrt(1 - hat(X, intercept = FALSE))))
  fit <- limma::lmFit(sizes, X)
  result <- c(limma::eBayes(fit)$p.value[, ncol(X)], limma::eBayes(fit, trend = TRUE)$p.value[, ncol(X)])
} else {
  data(list = c(ALL = "ALL", bladderbatch = "bladderdata")[args[2]], package = args[2])
  values <- Biobase::exprs(if (args[2] == "ALL") ALL else bladderEset)
  result <- c(ncol(values), values)
}
writeBin(as.numeric(result), file.path(args[1], "result"))
