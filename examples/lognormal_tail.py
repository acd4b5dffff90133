"""The truncated lognormal, as a user's own tail model."""

import jax.numpy as jnp
import numpy as np
from jax.scipy import special, stats

import elkit


class LognormalTail:
    """log X is normal(μ, σ), given X ≥ u, with params = [(log u - μ)/σ, log σ].

    Its best fit is often at infinity, where it tends to a Pareto tail.
    """

    def log_density(self, params, x, threshold):
        start, sigma = params[0], jnp.exp(params[1])
        z = start + jnp.log(x / threshold) / sigma
        return stats.norm.logpdf(z) - stats.norm.logsf(start) - jnp.log(sigma * x)

    def quantile(self, params, survival, threshold):
        start, sigma = params[0], jnp.exp(params[1])
        z = -special.ndtri(survival * special.ndtr(-start))
        return threshold * jnp.exp(sigma * (z - start))

    def initial(self, x, threshold):
        return jnp.array([1.0, 0.0])


if __name__ == "__main__":
    incomes = np.random.default_rng(0).lognormal(0, 1.5, size=1000)  # their mean is 3.08
    print(elkit.mean(incomes, k=100, m=0, tail=LognormalTail()))
