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
