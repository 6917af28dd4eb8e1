# Writes the R files that the tests read. From the repository's root:
#   Rscript tests/reference/make_r_files.R
visits <- data.frame(
  y = c(1.5, NA, 3), n = c(1L, NA, 3L), ill = c(TRUE, NA, FALSE), town = c("Zürich", NA, "Bern"),
  smoke = factor(c("never", NA, "daily"), c("never", "former", "daily")),
  day = as.Date(c("2020-01-02", NA, "2021-03-04"))
)
class(visits) <- c("tbl_df", "tbl", "data.frame")
people <- data.frame(age = c(30, 40), row.names = c("a", "b"))
note <- "not a table"
saveRDS(visits, "tests/reference/visits.rds")
save(visits, people, note, file = "tests/reference/study.RData", compress = "xz")

# A workspace as people leave one: with code, a fit, and columns that are not plain vectors.
e <- data.frame(y = c(1, 2, 4, 3))
e$z <- scale(e$y)
e$p <- poly(e$y, 2)
e$m <- cbind(a = 1:4, b = c(NA, 2:4))
e$answer <- addNA(factor(c("a", NA, "b", "a")))
e$income <- haven::labelled_spss(c(10, 999, 30, -2), na_values = 999, na_range = c(-5, -1))
e$code <- haven::labelled_spss(c("a", "X", "b", "a"), na_values = "X")
twice <- compiler::cmpfun(function(x) 2 * x)
fit <- lm(y ~ 1, e)
save(twice, fit, e, file = "tests/reference/workspace.RData", compress = "xz")
saveRDS(e[c("y", "answer")], "tests/reference/ascii.rds", ascii = TRUE)
