# CR2 errors with Satterthwaite's df, for the columns of a file: y, cluster, then the design.
suppressMessages(library(clubSandwich))
paths <- commandArgs(trailingOnly = TRUE)
data <- read.csv(paths[1])
fit <- lm(data$y ~ as.matrix(data[, -(1:2)]))
found <- coef_test(fit, vcov = "CR2", cluster = data$cluster)
write.csv(data.frame(se = found$SE, df = found$df_Satt), paths[2], row.names = FALSE)
