# The standard errors of the surfaces in surfaces.csv, by the formulas of docs/methods.md.
# Usage, in this folder: Rscript surface_errors.R FOLDER_WITH_THE_DATA
library(quantreg)

# A fit's coefficients, the weighted design of its Jacobian, its bread, and each row's influence.
regression <- function(X, y, tau, at_zero) {
  coef <- suppressWarnings(rq.fit.br(X, y, tau)$coefficients)
  r <- drop(y - X %*% coef)
  r[abs(r) < 1e-10 * sd(y)] <- 0
  edge <- sqrt(5) * 0.9 * min(sd(r), IQR(r) / 1.349) * length(r)^-0.2
  near <- X * pmax(1 - (r / edge)^2, 0) * 0.75 / edge
  bread <- solve(crossprod(near, X), tol = 0)
  score <- tau - (r < 0) - at_zero * (r == 0)
  list(coef = coef, near = near, bread = bread, influence = (X * score) %*% bread)
}

jacobian <- function(f, at) {
  sapply(seq_along(at), function(j) Im(f(at + 1e-20i * (seq_along(at) == j))) / 1e-20)
}

influence <- function(estimator, y, x, d, z, tau1, tau2, at_zero) {
  Z <- cbind(1, x, z)
  first <- regression(Z, d, tau2, at_zero)
  k <- ncol(Z)
  if (estimator == "control_variate") {
    v <- drop(d - Z %*% first$coef)
    second <- regression(cbind(1, x, d, v, d * v), y, tau1, at_zero)
    slope <- second$coef[k + 1] + second$coef[k + 2] * d
    by_first <- second$bread %*% crossprod(second$near, Z * slope)
    return((second$influence + first$influence %*% t(by_first))[, k])
  }
  second <- regression(cbind(Z, d * Z, d^2), y, tau1, at_zero)
  effects <- function(theta, beta) {
    fitted <- drop(Z %*% beta)
    by_d <- drop(Z %*% theta[k + 1:k]) + 2 * theta[2 * k + 1] * fitted
    by_d + (theta[k] + theta[2 * k] * fitted) / beta[k]
  }
  own <- effects(second$coef, first$coef)
  (own - mean(own)) / length(y) +
    second$influence %*% jacobian(function(at) mean(effects(at, first$coef)), second$coef) +
    first$influence %*% jacobian(function(at) mean(effects(second$coef, at)), first$coef)
}

std_error <- function(cell, at_zero) {
  data <- read.csv(file.path(commandArgs(TRUE)[1], paste0(cell$data, ".csv")))
  names <- regmatches(cell$formula, gregexpr("\\w+", cell$formula))[[1]]
  columns <- as.matrix(data[names])
  k <- length(names)
  on <- influence(
    cell$estimator, columns[, 1], columns[, 2:(k - 2)], columns[, k - 1], columns[, k],
    cell$tau1, cell$tau2, at_zero
  )
  sqrt(sum((if (cell$cluster == "") on else rowsum(on, data[[cell$cluster]]))^2))
}

cells <- read.csv("surfaces.csv")
cells <- cells[as.logical(cells$unique), ]
each <- function(at_zero) sapply(seq_len(nrow(cells)), function(i) std_error(cells[i, ], at_zero))
# surfaces.csv gives a residual of zero the score tau, and jaxqr gives it tau - 1/2.
stopifnot(abs(each(0) / cells$std_error - 1) < 0.01)
cells$std_error <- signif(each(0.5), 8)
kept <- c("data", "estimator", "tau1", "tau2", "term", "std_error")
write.csv(cells[kept], "surface_errors.csv", row.names = FALSE, quote = FALSE)
