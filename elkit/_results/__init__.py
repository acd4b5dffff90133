"""What the estimators return. A result feeds batches to the solver and checks the answers."""
