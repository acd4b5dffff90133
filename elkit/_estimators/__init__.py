"""One short module for each public estimator."""
