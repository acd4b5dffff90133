"""What the estimators return: a `Result` on the host, and a `Fit` under a trace."""
