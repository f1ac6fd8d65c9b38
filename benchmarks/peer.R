# Times one method of R's quantreg on the problem in a folder. Called by solver.py.
# Usage: Rscript peer.R FOLDER METHOD ROWS COLUMNS SECONDS
suppressMessages(library(quantreg))
args <- commandArgs(trailingOnly = TRUE)
read <- function(name) readBin(file.path(args[1], name), "double", n = file.size(file.path(args[1], name)) / 8)
n <- as.integer(args[3])
X <- matrix(read("X"), n, as.integer(args[4]), byrow = TRUE)
y <- read("y")
taus <- read("taus")

each <- function(fit) function() sapply(taus, function(tau) fit(X, y, tau)$coefficients)
fit <- switch(args[2],
  pfnb = function() rq.fit.pfnb(X, y, taus)$coefficients,
  qfnb = function() rq.fit.qfnb(X, y, taus)$coefficients,
  fnb = each(rq.fit.fnb),
  pfn = each(rq.fit.pfn),
  br = each(rq.fit.br)
)

set.seed(1)
seconds <- c()
while (length(seconds) == 0 || sum(seconds) < as.numeric(args[5])) {
  start <- Sys.time()
  coef <- suppressWarnings(fit())
  seconds <- c(seconds, as.numeric(Sys.time() - start, units = "secs"))
}
writeBin(as.vector(coef), file.path(args[1], "coef"))
writeBin(seconds, file.path(args[1], "seconds"))
