"""Estimators as a user writes them: with public names alone, and with lambdas."""

import jax.numpy as jnp

import elkit

mld = elkit.estimator(
    "mean log deviation",
    lambda x, t: [x - t["mean"], jnp.log(x) - t["log"]],
    initial={"mean": 1.0, "log": 0.0},
    target=lambda t: jnp.log(t["mean"]) - t["log"],
)
theil = elkit.estimator(
    "Theil index",
    lambda x, t: [x - t["mean"], x / t["mean"] * jnp.log(x / t["mean"]) - t["theil"]],
    initial=lambda x: {"mean": x.mean(), "theil": 0.5},
    target="theil",
)
