# R's side of everyday.py: prints each step's estimates, and then their standard errors.
# Usage: Rscript everyday.R FOLDER
suppressMessages(library(quantreg))
options(warn = -1)
folder <- commandArgs(trailingOnly = TRUE)[1]

# Each estimator reads y, X, d, z, w, taus and cluster, which the loop at the end sets.
error_of <- function(influence) sqrt(sum((if (is.null(cluster)) influence else rowsum(influence, cluster))^2))
coefficients <- function(X, y, tau) {
  solver <- if (nrow(X) <= 2000) rq.fit.br else rq.fit.fnb
  solver(X * w, y * w, tau)$coefficients
}
kernel <- function(r) {
  width <- 0.9 * min(sd(r), IQR(r) / 1.349) * (sum(w)^2 / sum(w^2))^-0.2
  w * 0.75 / sqrt(5) * pmax(1 - (r / width)^2 / 5, 0) / width
}
score <- function(r, tau) w * (tau - 0.5 + sign(r) * (abs(r) > 1e-7) / 2)
regression <- function(X, y, tau) {
  b <- coefficients(X, y, tau)
  r <- c(y - X %*% b)
  f <- kernel(r)
  list(b = b, r = r, f = f, score = score(r, tau), bread = solve(crossprod(X * f, X), tol = 0))
}
# On independent rows the score is taken at its standard deviation.
typical <- function(score, tau) if (is.null(cluster)) w * sqrt(tau * (1 - tau)) else score
# tau2 varies fastest, as in tidy().
by_cell <- function(cells) t(apply(cells, 1, function(row) c(t(matrix(row, length(taus))))))

estimators <- list(
  quantreg = function(step) sapply(taus, function(tau) {
    if (step$draws > 0) {
      draws <- boot.rq(X, y, tau, R = step$draws, bsmethod = "wxy")$B
      return(c(coefficients(X, y, tau)[2], sd(draws[, 2])))
    }
    fit <- regression(X, y, tau)
    c(fit$b[2], error_of(typical(fit$score, tau) * X %*% fit$bread[, 2]))
  }),
  control_variate = function(step) by_cell(do.call(cbind, lapply(taus, function(tau2) {
    Z <- cbind(X, z)
    first <- regression(Z, d, tau2)
    W <- cbind(d, first$r, d * first$r, X)
    sapply(taus, function(tau1) {
      fit <- regression(W, y, tau1)
      own <- c(W %*% fit$bread[, 1])
      link <- first$bread %*% crossprod(Z, fit$f * (fit$b[2] + fit$b[3] * d) * own)
      c(fit$b[1], error_of(fit$score * own + first$score * Z %*% link))
    })
  }))),
  average_derivative = function(step) {
    Z <- cbind(z, X)
    k <- ncol(Z)
    H <- cbind(Z, d * Z, d^2)
    hybrids <- lapply(taus, function(tau) regression(H, y, tau))
    by_cell(do.call(cbind, lapply(taus, function(tau2) {
      first <- regression(Z, d, tau2)
      fitted <- d - first$r
      slope <- first$b[1]
      G <- cbind(1 / slope, matrix(0, length(d), k - 1), z + fitted / slope, X, 2 * fitted)
      sapply(hybrids, function(fit) {
        own <- c(G %*% fit$b)
        by_first <- (2 * fit$b[2 * k + 1] + fit$b[k + 1] / slope) * colMeans(Z)
        by_first[1] <- by_first[1] - (fit$b[1] + fit$b[k + 1] * mean(fitted)) / slope^2
        influence <- fit$score * H %*% (fit$bread %*% colMeans(G)) +
          first$score * Z %*% (first$bread %*% by_first) + (own - mean(own)) / length(d)
        c(mean(own), error_of(influence))
      })
    })))
  },
  two_stage = function(step) {
    Z <- cbind(X, z)
    first <- lm.fit(Z, d)
    W <- cbind(first$fitted.values, X)
    sapply(taus, function(tau) {
      effect <- coefficients(W, y, tau)[1]
      reduced <- regression(Z, y, tau)
      own <- c(W %*% solve(crossprod(W * reduced$f, W))[, 1])
      through_first <- lm.fit(Z, reduced$f * own)$fitted.values * first$residuals
      c(effect, error_of(reduced$score * own - effect * through_first))
    })
  },
  # As Stata does, thirty candidates around two-stage least squares; then the line's root.
  ivqr = function(step) {
    Z <- cbind(z, X)
    W <- cbind(d, X)
    inverse <- solve(crossprod(Z, W))
    mean_fit <- inverse %*% crossprod(Z, y)
    unit <- sqrt(sum((c(Z %*% inverse[1, ]) * (y - W %*% mean_fit))^2))
    grid <- mean_fit[1] + unit * seq(-8, 8, length.out = 30)
    sapply(taus, function(tau) {
      fits <- sapply(grid, function(effect) coefficients(Z, y - effect * d, tau))
      at <- max(which(fits[1, ] > 0)) + 0:1
      shares <- abs(fits[1, rev(at)]) / sum(abs(fits[1, at]))
      b <- c(sum(grid[at] * shares), fits[-1, at] %*% shares)
      r <- c(y - W %*% b)
      loading <- solve(crossprod(Z * kernel(r), W))[1, ]
      c(b[1], error_of(typical(score(r, tau), tau) * Z %*% loading))
    })
  },
  mmqr = function(step) {
    within <- function(v) v - ave(v, group)
    X <- apply(X[, -1], 2, within)
    n <- length(y)
    location <- lm.fit(X, within(y))
    r <- location$residuals
    scale <- lm.fit(X, within(abs(r)))
    sigma <- abs(r) - scale$residuals
    e <- r / sigma
    scale_error <- 2 * r * ((r >= 0) - mean(r >= 0)) - sigma
    inverse <- 1 / pmax(sigma, mean(sigma) / 10)
    leverage <- inverse - lm.fit(X, within(inverse))$residuals
    direction <- c(X %*% solve(crossprod(X))[, 1])
    sapply(taus, function(tau) {
      h <- bandwidth.rq(tau, n)
      q <- quantile(e, tau + c(0, -h, h), type = 1, names = FALSE)
      both <- r + q[1] * scale_error
      on_q <- ((tau - 0.5 + sign(sigma) * sign(e - q[1]) / 2) * (q[3] - q[2]) / (2 * h) - leverage * both) / n
      slope <- scale$coefficients[1]
      c(location$coefficients[1] + q[1] * slope, error_of(direction * both + slope * on_q))
    })
  }
)

set.seed(0)
steps <- read.csv(file.path(folder, "steps.csv"), na.strings = "")
for (at in seq_len(nrow(steps))) {
  step <- steps[at, ]
  data <- read.csv(file.path(folder, paste0(step$data, ".csv")))
  column <- function(name) if (is.na(name)) NULL else data[[name]]
  y <- column(step$y)
  X <- cbind(1, as.matrix(data[strsplit(step$x, " ")[[1]]]))
  d <- column(step$d)
  z <- column(step$z)
  cluster <- column(step$cluster)
  group <- column(step$absorb)
  w <- if (is.na(step$weights)) rep(1, length(y)) else column(step$weights) / mean(column(step$weights))
  taus <- seq_len(step$quantiles) / (step$quantiles + 1)
  cat(t(estimators[[step$estimator]](step)), "\n")
}
