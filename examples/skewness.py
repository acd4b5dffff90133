"""The skewness of a heavy-tailed sample, as one parameter of three estimating equations."""

import jax.numpy as jnp
import numpy as np

import elkit


def moments(x, theta):
    # With a plain deviation, negating it and the skewness would solve the equations too.
    mean, log_deviation, skewness = theta
    z = (x - mean) / jnp.exp(log_deviation)
    return [z, z**2 - 1, z**3 - skewness]


def skewness(x, k):
    """The result for the skewness alone: the mean and standard deviation are profiled out."""
    initial = [x.mean(), np.log(x.std()), 0.0]
    return elkit.estimating_equations(x, moments, initial, k=k, m=0).profile(2)


if __name__ == "__main__":
    # A Pareto law has a skewness only if its index is above 3, and data may not show that it is.
    print("tail index  true  estimate  95% interval")
    for alpha in (8.0, 5.0, 3.5):
        result = skewness(elkit.distributions.Pareto(alpha).sample(1000, seed=0), k=100)
        true = 2 * (1 + alpha) / (alpha - 3) * ((alpha - 2) / alpha) ** 0.5
        low, high = result.confidence_interval(0.95)
        print(f"{alpha:10.1f}  {true:4.1f}  {result.estimate:8.2f}  {low:.2f} to {high:.2f}")
