"""From a sample to the likelihood's tails and middle, in NumPy or under a JAX trace."""
