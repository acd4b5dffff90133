"""What tests/data/test_devices.py runs in a process with four devices. It saves the answers."""

import pickle
import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import elkit
from elkit._data import sharded, sources
from elkit._results.result import description_of
from elkit._runtime import devices
from elkit._studies import chunk

SIZES = {"k": 25, "m": 0}


def batch():
    x = np.random.default_rng(0).exponential(size=(80, 600)) ** (-1 / 2.2)
    x[3, 5] = np.nan
    return x


def answers(result):
    return np.array([result.estimate, *result.confidence_interval()])


def means(x):
    return answers(elkit.mean(x, axis=-1, nan_policy="omit", **SIZES))


def of_one_sample(x):
    return np.column_stack(
        [
            answers(elkit.mean(x, nan_policy="omit")),
            answers(elkit.mean(x, k=[25, 90], m=0, nan_policy="omit")),
            answers(elkit.expectation(x, jnp.log, k=0, m=0, nan_policy="omit")),
        ]
    )


def study():
    """A law whose largest value is common enough for some samples to have a tail of ties."""
    values = np.sort(batch()[0])
    law = elkit.distributions.Resampled(np.minimum(values, values[-18]))
    grid = {"n": 600, "k": [25, 60], "confidence_level": [0.9, 0.95], "methods": ["mean", "t"]}
    with warnings.catch_warnings(action="ignore", category=elkit.ElkitWarning):
        return elkit.simulate(law, replications=90, chunk_size=50, **grid)


def refuse(*_):
    raise AssertionError("The sample was gathered.")


def on_three_devices(x, kind):
    """Six samples, split so that neither a list of them nor four equal parts keeps the split."""
    mesh = jax.make_mesh((3,), ("data",), (kind,), devices=jax.devices()[:3])
    with jax.enable_x64(True):
        stack = x[:6].reshape(2, 3, -1)
        return jax.device_put(stack, NamedSharding(mesh, PartitionSpec(None, "data")))


def arrays():
    x, found = batch(), {}
    sharded.ShardedSource.gather = refuse
    where = devices.map_rows(
        lambda _, row: jax.lax.axis_index("rows") + 0 * row, None, np.zeros(999)
    )
    assert set(where) == {0, 1, 2, 3}
    for kind in (AxisType.Auto, AxisType.Explicit):
        mesh = jax.make_mesh((2,), ("data",), (kind,), devices=jax.devices()[:2])
        with jax.enable_x64(True):
            spread = NamedSharding(mesh, PartitionSpec("data"))
            rows, vector = jax.device_put((x, x[:4].ravel()), spread)
        with jax.set_mesh(mesh):
            source = description_of(
                elkit.mean(rows, axis=1, nan_policy="omit", **SIZES)
            ).prepared.source
            assert isinstance(source, sources.DeviceSource)
            found[kind.name] = means(x), means(rows), of_one_sample(vector)
            assert jax.sharding.get_abstract_mesh() == mesh.abstract_mesh
        found[kind.name] += (means(on_three_devices(x, kind)).reshape(3, 6),)
    return found


def simulation():
    returned, on_host = [], chunk._intervals

    def counted(settings, samples, levels):
        if settings[0].method.label == "mean":
            returned.append(len(samples[0]))
        return on_host(settings, samples, levels)

    chunk._intervals = counted
    return study(), sum(returned)


if __name__ == "__main__":
    with open(sys.argv[2], "wb") as file:
        pickle.dump({"arrays": arrays, "simulation": simulation}[sys.argv[1]](), file)
