# Writes the files of this folder. Needs R with haven.
data <- data.frame(
  y = c(1.5, NA, 3, 4),
  k = c(1L, NA, 3L, 4L),
  s = c("NA", NA, "say \"\u00e9\", twice", "none"),
  f = factor(c("low", "high", NA, "low"), levels = c("low", "high")),
  day = as.Date(c("2020-01-01", NA, "2020-03-01", "2021-01-01"))
)
write.table(data[c("y", "k", "s")], "table.txt", fileEncoding = "UTF-8")
haven::write_sav(data, "data.sav")
haven::write_sas(data, "data.sas7bdat")

other <- data.frame(a = 1:2)
fit <- lm(y ~ k, data, model = FALSE)
save(data, other, fit, file = "workspace.RData")

data$scaled <- scale(c(1, 2, 3, 6), scale = FALSE)
data$answer <- haven::labelled_spss(c(1, 2, 9, 3), c(no = 1, yes = 2, maybe = 3), na_values = 9)
data$long <- bit64::as.integer64(c("9007199254740993", NA, "1", "-1"))
saveRDS(tibble::as_tibble(data), "data.rds", compress = "xz")
