"""examples/benchmarks/gpu.py, with CPU devices in the place of the accelerator."""

import os
import subprocess
import sys

import numpy as np
import pytest
from benchmarks import gpu


def run(*arguments):
    variables = os.environ | {"JAX_PLATFORMS": "cpu"}
    command = [sys.executable, gpu.__file__, *arguments]
    return subprocess.run(command, env=variables, capture_output=True, text=True)


@pytest.mark.slow
@pytest.mark.exhaustive(but=["pareto"])
@pytest.mark.parametrize("tail", gpu.TAILS)
def test_it_passes_on_cpu_devices(tail):
    done = run("--cpu-devices", "2", "--samples", "40", "--tail", tail)
    assert done.returncode == 0, done.stderr
    first, _, *rows, last = done.stdout.splitlines()
    assert "no accelerator" in first
    assert [row.split()[:2] for row in rows[::2]] == [[work, tail] for work in gpu.WORK]
    assert last.startswith("All answers agree")


def test_it_fails_with_no_accelerator():
    done = run()
    assert (done.returncode, done.stdout, "no accelerator" in done.stderr) == (1, "", True)


@pytest.mark.parametrize(
    ("theirs", "allocations", "fault"),
    [
        ([2, np.inf], 9, ""),
        ([2.0001, np.inf], 9, "differ"),
        ([2, 1e4], 9, "differ"),
        ([np.nan, np.inf], 9, "missing"),
        ([2, np.inf], 0, "not used"),
    ],
)
def test_it_fails_on_other_answers_or_an_idle_accelerator(theirs, allocations, fault):
    runs = gpu.Run(np.array(theirs), 1, allocations, 0), gpu.Run(np.array([2, np.inf]), 1, None, 0)
    found = gpu.faults(gpu.Case("batch", "pareto", 2), *runs)
    assert [fault in each for each in found] == [True] * bool(fault)
