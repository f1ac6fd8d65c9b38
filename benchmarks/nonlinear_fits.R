# The coefficients of nlrq for each sample and quantile, or NA where it stops with an error.
# Usage: Rscript nonlinear_fits.R FOLDER FORMULA TAUS
suppressMessages(library(quantreg))
arguments <- commandArgs(trailingOnly = TRUE)
in_folder <- function(name) file.path(arguments[1], name)
model <- as.formula(arguments[2])
taus <- as.numeric(strsplit(arguments[3], ",")[[1]])
start <- as.list(read.csv(in_folder("start.csv")))
samples <- read.csv(in_folder("samples.csv"))

fit <- function(data, tau) {
  tryCatch(
    coef(nlrq(model, data, start, tau = tau))[names(start)],
    error = function(error) rep(NA, length(start))
  )
}

found <- lapply(split(samples, samples$seed), function(data) t(sapply(taus, fit, data = data)))
write.table(do.call(rbind, found), in_folder("coef.txt"), row.names = FALSE, col.names = FALSE, na = "nan")
