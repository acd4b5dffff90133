import os
import subprocess
import sys

import jax
import numpy as np
import pytest

import elkit
from elkit import _devices as devices
from elkit._pure import passes
from elkit._results import asking

ON_FOUR_DEVICES = """
import sys
import jax, numpy as np
import elkit
from elkit import _devices as devices
from elkit._data import sources

x = np.load(sys.argv[1])
with jax.enable_x64(True):
    sharded = jax.device_put(x, devices.by_rows())
result = elkit.mean(sharded, k=25, m=0, axis=1, nan_policy="omit")
assert isinstance(result._prepared.source, sources.DeviceSource)
np.save(sys.argv[2], [result.estimate, *result.confidence_interval()])
where = devices.map_rows(lambda _, row: jax.lax.axis_index("rows") + 0 * row, None, np.zeros(999))
assert set(where) == {0, 1, 2, 3}
"""


@pytest.mark.slow
def test_a_batch_spreads_over_four_devices(tmp_path):
    x = np.random.default_rng(0).exponential(size=(80, 600)) ** (-1 / 2.2)
    x[3, 5] = np.nan
    np.save(tmp_path / "x.npy", x)
    subprocess.run(
        [sys.executable, "-c", ON_FOUR_DEVICES, tmp_path / "x.npy", tmp_path / "answers.npy"],
        env=os.environ | {"JAX_NUM_CPU_DEVICES": "4", "JAX_PLATFORMS": "cpu"},
        check=True,
    )
    here = elkit.mean(x, k=25, m=0, axis=1, nan_policy="omit")
    expected = np.array([here.estimate, *here.confidence_interval()])
    assert np.load(tmp_path / "answers.npy") == pytest.approx(expected, rel=1e-9)


def test_selection_and_the_batched_kernel_lower_for_cuda():
    x = np.random.default_rng(0).exponential(size=(8, 600)) ** (-1 / 2.2)
    result = elkit.mean(x, k=25, m=0, axis=1)
    _, sample, fit = result._fitted.groups[0]
    question = np.tile([[-np.inf], [np.inf]], (8, 1, 1)), np.full(8, 3.84), np.ones((8, 2), bool)
    chunk, layout = devices.pack(
        (((sample, fit),), result._subject(np.arange(8)).target, *question)
    )
    kernel = devices.kernel(asking.kernel, layout, spread=False)

    def on_device(x, chunk):
        largest = passes._largest(x, side=1, depth=26, missing=False)
        return largest, kernel(((result._fitted.equations,), (True, 60)), chunk).array

    with jax.enable_x64(True):
        exported = jax.export.export(jax.jit(on_device), platforms=["cuda"])(x, chunk)
    assert exported.platforms == ("cuda",)
    assert "stablehlo.while" in exported.mlir_module()
    assert "callback" not in exported.mlir_module()
