# Times one of R's methods on the job in a folder, for processes.py.
# Usage: Rscript peers.R FOLDER METHOD SECONDS
suppressMessages(library(quantreg))
args <- commandArgs(trailingOnly = TRUE)
read <- function(name) {
  path <- file.path(args[1], name)
  readBin(path, "double", n = file.size(path) / 8)
}
y <- read("y")
X <- matrix(read("X"), length(y), byrow = TRUE)
taus <- read("taus")
p <- ncol(X)

each <- function(fit) sapply(taus, function(tau) fit(X, y, tau)$coefficients)

# The control variate's effects and their errors, from cross products alone. Each score takes its
# expected variance, which spares a pass over the rows. The last two columns of X are d and z.
surface <- function() {
  n <- length(y)
  d <- X[, p - 1]
  x <- X[, 1:(p - 2)]
  Z <- cbind(x, X[, p])
  density <- function(r) {
    width <- 0.9 * min(sd(r), IQR(r) / 1.349) * n^-0.2
    0.75 / sqrt(5) * pmax(1 - (r / width)^2 / 5, 0) / width
  }
  first <- rq.fit.pfnb(Z, d, taus)$coefficients
  first_meat <- crossprod(Z)
  sapply(seq_along(taus), function(j) {
    v <- c(d - Z %*% first[, j])
    first_bread <- solve(crossprod(Z * density(v), Z))
    first_covariance <- taus[j] * (1 - taus[j]) * first_bread %*% first_meat %*% first_bread
    W <- cbind(x, d, v, d * v)
    meat <- crossprod(W)
    second <- rq.fit.pfnb(W, y, taus)$coefficients
    sapply(seq_along(taus), function(i) {
      weighted <- W * density(c(y - W %*% second[, i]))
      bread <- solve(crossprod(weighted, W))[2:(p - 1), ]
      link <- crossprod(weighted * (second[p, i] + second[p + 1, i] * d), Z)
      total <- taus[i] * (1 - taus[i]) * meat + link %*% first_covariance %*% t(link)
      c(second[2:(p - 1), i], sqrt(rowSums(bread %*% total * bread)))
    })
  })
}

bootstrap <- function() {
  coef <- rq.fit.pfn(X, y, taus)$coefficients
  c(coef, apply(boot.rq(X, y, taus, R = 200, bsmethod = "pwxy", coef = coef)$B, 2, sd))
}

# The rows of each sample follow each other, and X holds d, z and x.
table_6_1 <- function() {
  sapply(seq_len(length(y) / 100), function(draw) {
    at <- (draw - 1) * 100 + 1:100
    d <- X[at, 1]
    z <- X[at, 2]
    x <- X[at, 3]
    Z <- cbind(1, x, z)
    fit <- function(columns, tau, outcome = y[at]) rq.fit.br(columns, outcome, tau)$coefficients
    by_median <- Z %*% fit(Z, 0.5, d)
    by_mean <- lm.fit(Z, d)$fitted.values
    t(sapply(taus, function(tau) {
      first <- fit(Z, tau, d)
      fitted <- c(Z %*% first)
      h <- fit(cbind(1, x, d, d^2, d * x, d * z), tau)
      c(
        fit(cbind(1, x, d, d * (d - fitted)), tau)[3],
        mean(h[3] + 2 * h[4] * fitted + h[5] * x + h[6] * (z + fitted / first[3])),
        sapply(list(fitted, by_median, by_mean, d), function(e) fit(cbind(1, x, e), tau)[3])
      )
    }))
  })
}

# The best of 60 candidates by Wald's statistic, with Powell's covariance.
ivqr <- function() {
  d <- X[, p - 1]
  W <- X[, -(p - 1)]
  meat <- crossprod(W)
  grid <- read("grid")
  sapply(taus, function(tau) {
    walds <- sapply(grid, function(effect) {
      coef <- rq.fit.fnb(W, y - effect * d, tau)$coefficients
      r <- c(y - effect * d - W %*% coef)
      width <- min(sd(r), IQR(r) / 1.349) * length(y)^-0.2
      bread <- solve(crossprod(W * dnorm(r, sd = width), W), tol = 0)[p - 1, ]
      coef[p - 1]^2 / c(bread %*% meat %*% bread)
    })
    grid[which.min(walds)]
  })
}

# The losses, with no standard errors. The sparse design is made once, before the timing.
if (args[2] == "sfn") {
  group <- as.integer(read("group"))
  n <- length(y)
  dummies <- new("matrix.csr",
    ra = rep(1, n), ja = group + 1L, ia = 1:(n + 1), dimension = c(n, max(group) + 1L)
  )
  sparse <- cbind(as.matrix.csr(X[, -1]), dummies)
}
fixed_effects <- function() {
  sapply(taus, function(tau) {
    r <- c(rq.fit.sfn(sparse, y, tau)$residuals)
    sum(r * (tau - (r < 0)))
  })
}

# The effect of moving the regressor a quarter of the way to its mean, with 100 bootstrap draws.
policy <- function() {
  moved <- cbind(1, X[, 2] + (mean(X[, 2]) - X[, 2]) / 4)
  effects <- function(at) {
    coefs <- sapply((1:100 - 0.5) / 100, function(u) rq.fit.br(X[at, ], y[at], u)$coefficients)
    quantile(moved[at, ] %*% coefs, taus) - quantile(X[at, ] %*% coefs, taus)
  }
  draws <- replicate(100, effects(sample(length(y), replace = TRUE)))
  c(effects(seq_along(y)), apply(draws, 1, sd))
}

# Chernozhukov and Hong's steps for a bound at zero, with a window for the density.
three_steps <- function() {
  chance <- glm.fit(X, y > 0, family = binomial("probit"))$fitted.values
  trimmed <- function(margin, share) margin > quantile(margin[margin > 0], share, type = 2)
  t(do.call(cbind, lapply(taus, function(tau) {
    fit <- function(at) rq.fit.pfn(X[at, ], y[at], tau)$coefficients
    loss <- function(coef) sum((r <- y - pmax(X %*% coef, 0)) * (tau - (r < 0)))
    first <- fit(trimmed(chance - 1 + tau, 0.1))
    second <- fit(trimmed(c(X %*% first), 0.03))
    coef <- if (loss(second) < loss(first)) second else first
    fitted <- c(X %*% coef)
    W <- X[at <- fitted > 0, ]
    r <- (y - fitted)[at]
    free <- y[at] > 0
    width <- 1.56 * min(sd(r[free]), IQR(r[free]) / 1.349) * sum(at)^-0.2
    low <- pmin(width, fitted[at])
    bread <- solve(crossprod(W * (free & r > -low & r < width) / (low + width), W))
    rbind(coef, sqrt(tau * (1 - tau) * diag(bread %*% crossprod(W) %*% bread)))
  })))
}

# The total, composition and structure once. A bootstrap repeats this for each draw.
decomposition <- function() {
  late <- read("group") > 0
  w <- read("weights")
  fits <- function(at) rq.fit.qfnb(X[at, ] * w[at], y[at] * w[at], (1:100 - 0.5) / 100)$coefficients
  pooled <- function(at, coefs) {
    values <- X[at, ] %*% coefs
    sorted <- order(values)
    shares <- cumsum(rep(w[at], 100)[sorted])
    values[sorted[findInterval(taus * shares[length(shares)], shares) + 1]]
  }
  early <- fits(!late)
  start <- pooled(!late, early)
  middle <- pooled(late, early)
  end <- pooled(late, fits(late))
  rbind(end - start, middle - start, end - middle)
}

smoothed <- function() {
  sapply(taus, function(tau) {
    conquer::conquer(X[, -1], y, tau, "Gaussian", read("bandwidth"), tol = read("tolerance"))$coeff
  })
}

job <- switch(args[2],
  pfnb = function() rq.fit.pfnb(X, y, taus)$coefficients,
  qfnb = function() rq.fit.qfnb(X, y, taus)$coefficients,
  fnb = function() each(rq.fit.fnb),
  pfn = function() each(rq.fit.pfn),
  br = function() each(rq.fit.br),
  "pfnb loop" = surface,
  pwxy = bootstrap,
  "br loop" = table_6_1,
  "fnb loop" = ivqr,
  sfn = fixed_effects,
  "br bootstrap" = policy,
  "pfn in three steps" = three_steps,
  "qfnb bootstrap" = decomposition,
  "lasso loop" = function() sapply(read("path"), function(penalty) {
    rq.fit.lasso(X, y, taus, c(0, rep(2 * penalty, p - 1)))$coefficients
  }),
  conquer = smoothed
)

set.seed(1)
times <- NULL
while (is.null(times) || sum(times[1, ]) < as.numeric(args[3])) {
  start <- Sys.time()
  cpu <- system.time(answer <- suppressWarnings(job()), gcFirst = FALSE)
  times <- cbind(times, c(as.numeric(Sys.time() - start, units = "secs"), cpu[1] + cpu[2]))
}
writeBin(as.vector(answer), file.path(args[1], "answer"))
writeBin(as.vector(times), file.path(args[1], "times"))
if (file.exists("/proc/self/status")) {
  writeLines(readLines("/proc/self/status"), file.path(args[1], "status"))
}
