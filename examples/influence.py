"""How much each Danish loss moves the upper limit for the mean, from one call of `jax.grad`."""

import jax
import numpy as np

import elkit


def upper_limit(x):
    return elkit.pure.mean(x, k=58, m=0).confidence_interval(0.95).high


if __name__ == "__main__":
    losses = elkit.datasets.danish()
    with jax.enable_x64(True):
        limit, slopes = jax.device_get(jax.jit(jax.value_and_grad(upper_limit))(losses))

    print(f"The upper limit is {limit:.6f}.")
    print("rank     loss  change in the limit if that loss were 1% larger")
    descending = np.argsort(-losses)
    for rank in (1, 2, 57, 58, 59, 1000):  # the 58th is the threshold
        i = descending[rank - 1]
        print(f"{rank:4d}  {losses[i]:7.2f}  {0.01 * losses[i] * slopes[i]:+.6f}")
