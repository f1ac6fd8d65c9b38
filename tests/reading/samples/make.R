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

corners <- data.frame(x = 1:3, x = c(7, 8, 9), check.names = FALSE)
corners$series <- ts(c(10, 20, 30), start = 3)
corners$local <- as.POSIXct(c("2020-01-01", NA, "2021-01-01"), tz = "Europe/Berlin")
corners$with_na <- addNA(factor(c("a", NA, "b")))
corners$old <- structure(c(1, 2, 99), na_values = 99, labels = c(refused = 99), class = "labelled")
corners$text <- structure(c("a", "b", "X"), na_values = "X", class = "haven_labelled_spss")
corners$range <- structure(c(1L, 98L, NA), na_range = c(90, 99), class = "haven_labelled_spss")
corners$truth <- c(TRUE, NA, FALSE)
corners$list <- list(1, 2:3, "a")
corners <- structure(c(corners, list(named = factor(c(p = "a", q = NA, r = "b")))),
                     class = "data.frame", row.names = 1:3)
names(corners)[2] <- "x"
saveRDS(corners, "corners.rds")
