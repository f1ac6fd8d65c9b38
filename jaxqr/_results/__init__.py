"""Tables of estimates, with their tests, summaries, plots and files. It knows no estimator."""
