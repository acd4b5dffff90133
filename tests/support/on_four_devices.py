"""What tests/data/test_devices.py runs in a process with four devices. It saves the answers."""

import pickle
import sys
import warnings
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from own_estimators import theil

import elkit
from elkit._data import in_memory
from elkit._results.result import facts_of
from elkit._runtime import batches, placement
from elkit._simulation import chunk, program
from elkit.distributions import Clustered, Lognormal, Pareto

SIZES = {"k": 25, "m": 0}
LAW, COLUMN = Pareto(6), np.linspace(1, 2, 200)
PAIR = [(Pareto(5), LAW)]
ESTIMATORS = {
    "mean": (Clustered(Lognormal(0.2), LAW, 2), partial(elkit.mean, clusters="law")),
    "moment": (LAW, partial(elkit.moment, order=3, central=True)),
    "variance": (LAW, elkit.variance),
    "skewness": (LAW, elkit.skewness),
    "kurtosis": (LAW, elkit.kurtosis),
    "lmoment": (LAW, partial(elkit.lmoment, order=3)),
    "estimator": (LAW, theil),
    "expectation": (LAW, partial(elkit.expectation, g=jnp.log)),
    "layer": (LAW, partial(elkit.layer, attachment=1.2, limit=2)),
    "quantile": (LAW, partial(elkit.quantile, p=0.99)),
    "expected_shortfall": (LAW, partial(elkit.expected_shortfall, p=0.9)),
    "distorted_mean": (LAW, partial(elkit.distorted_mean, distortion=jnp.sqrt)),
    "gini": (LAW, partial(elkit.gini, weights=COLUMN)),
    "top_share": (LAW, partial(elkit.top_share, p=0.1)),
    "tail_index": (LAW, elkit.tail_index),
    "ratio_of_means": (PAIR, elkit.ratio_of_means),
    "regression": (LAW, partial(elkit.regression, X=np.vander(COLUMN, 2))),
    "estimating_equations": (
        LAW,
        partial(elkit.estimating_equations, g=lambda x, theta: x - theta**2, initial=1.0),
    ),
    "compare": (PAIR, elkit.compare),
    "difference": (PAIR, elkit.difference),
    "ratio": (PAIR, elkit.ratio),
}


def batch():
    x = np.random.default_rng(0).exponential(size=(80, 600)) ** (-1 / 2.2)
    x[3, 5] = np.nan
    return x


def answers(result):
    return np.array([result.estimate, *result.confidence_interval()])


def batch_of_means(x):
    return elkit.mean(x, axis=-1, nan_policy="omit", **SIZES)


def means(x):
    return answers(batch_of_means(x))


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


def study_of(name, tail):
    laws, method = ESTIMATORS[name]
    method = partial(method, tail=tail) if tail == "robust" else method
    return elkit.simulate(laws, n=200, k=50, methods=method, replications=7, chunk_size=8)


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
    gather = in_memory.InMemory.gather
    in_memory.InMemory.gather = lambda x, at: (refuse if x.place == "shards" else gather)(x, at)
    where = batches.map_rows(
        lambda _, row: jax.lax.axis_index("rows") + 0 * row, None, np.zeros(999)
    )
    assert set(where) == {0, 1, 2, 3}
    for kind in (AxisType.Auto, AxisType.Explicit):
        mesh = jax.make_mesh((2,), ("data",), (kind,), devices=jax.devices()[:2])
        with jax.enable_x64(True):
            spread = NamedSharding(mesh, PartitionSpec("data"))
            rows, vector = jax.device_put((x, x[:4].ravel()), spread)
        with jax.set_mesh(mesh):
            source = facts_of(batch_of_means(rows)).prepared.source
            assert source.place == "devices"
            found[kind.name] = means(x), means(rows), of_one_sample(vector)
            assert jax.sharding.get_abstract_mesh() == mesh.abstract_mesh
        found[kind.name] += (means(on_three_devices(x, kind)).reshape(3, 6),)
    return found


def count_samples_on_host():
    """A list that gets the number of samples in each call of an estimator itself."""
    returned, on_host = [], chunk._intervals

    def counted(settings, samples, levels, **more):
        if settings[0].method.label != "t":
            returned.append(len(samples[0]))
        return on_host(settings, samples, levels, **more)

    chunk._intervals = counted
    return returned


def simulation():
    returned = count_samples_on_host()
    return study(), sum(returned)


def estimator(name, tail):
    """The table, how many samples the programs left to the host, and their text for CUDA."""
    returned, texts, limits = count_samples_on_host(), [], program.limits

    def lowered(plan, *rest):
        traced = program.function_for(plan).trace(*program.arguments(plan.cell, *rest))
        texts.append(traced.lower(lowering_platforms=("cuda",)).as_text())
        return limits(plan, *rest)

    program.limits = lowered
    return study_of(name, tail), sum(returned), texts


def capped(x):
    return jnp.minimum(x, capped.at)


def capped_study(at):
    capped.at, method = at, partial(elkit.expectation, g=capped)
    return elkit.simulate(LAW, n=60, k=0, m=0, methods=method, truth=1.2, replications=40)


def attributes():
    """The tables of one function as its attribute changes, and how many programs were compiled."""
    return list(map(capped_study, (9.0, 9.0, 1.1))), program._compiled.cache_info().misses


def accelerator():
    """The last device plays one. Each call's answers, and where its passes and solves ran."""
    x, card, used = batch(), jax.local_devices()[-1], set()
    placement.is_cpu = lambda device: device != card
    placement.FEWEST_VALUES, batches._FEWEST_POINTS = 20 * 600, 20 * 128

    def watch(owner, name, kind):
        real = getattr(owner, name)

        def watched(*arguments, **options):
            found = real(*arguments, **options)
            (device,) = jax.tree.leaves(found)[0].devices()
            used.add(f"{kind} on {'the card' if device == card else device.id}")
            return found

        setattr(owner, name, watched)

    def on(device, work):
        used.clear()
        with jax.default_device(device):
            return work(), set(used)

    batches.Kernel.at_hand = lambda *_: None  # so that every solve is a call of its kernel
    watch(batches.Kernel, "__call__", "solves")
    watch(in_memory, "_block", "passes")
    with jax.enable_x64(True):
        on_card = jax.device_put(x, card)
    found = {
        "batch": on(card, lambda: means(x)),
        "batch on the card": on(card, lambda: means(on_card)),
        "pickled": on(card, lambda: answers(pickle.loads(pickle.dumps(batch_of_means(x))))),
        "five": on(card, lambda: means(x[:5])),
        "one on the card": on(card, lambda: means(on_card[0])),
        "another CPU": on(jax.local_devices()[1], lambda: means(x)),
    }
    compiles = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, *_, **__: "backend_compile" in event and compiles.append(event)
    )
    on(card, lambda: (means(x[:71]), means(x[:7])))
    count = len(compiles)
    placement.has_float64 = lambda device: device != card
    return found | {"no float64": on(card, lambda: means(on_card))}, count


if __name__ == "__main__":
    work = globals()[sys.argv[1]]
    with open(sys.argv[2], "wb") as file:
        pickle.dump(work(*sys.argv[3:]), file)
