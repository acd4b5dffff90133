import os
import pickle
import subprocess
import sys
from functools import partial, wraps

import jax
import numpy as np
import on_four_devices
import pytest

import elkit
from elkit._data import passes
from elkit._profiles import solving
from elkit._results.result import facts_of
from elkit._runtime import batches
from elkit._simulation import program
from elkit._simulation.grid import lay_out
from elkit.distributions import Frechet, StudentT

# With the robust tail each of these compiles for a minute, as in tests/test_contract.py.
ROBUST = ["mean", "gini"]
if os.environ.get("ELKIT_EVERY_TAIL") == "1":
    ROBUST = [name for name in on_four_devices.ESTIMATORS if name != "tail_index"]


def run_on_four_devices(work, folder, *arguments):
    subprocess.run(
        [sys.executable, on_four_devices.__file__, work, folder / "answers", *arguments],
        env=os.environ | {"JAX_NUM_CPU_DEVICES": "4", "JAX_PLATFORMS": "cpu"},
        check=True,
    )
    return pickle.loads((folder / "answers").read_bytes())


@pytest.mark.slow
def test_batches_and_a_sharded_vector_under_a_users_mesh(tmp_path):
    x = on_four_devices.batch()
    means, one = on_four_devices.means(x), on_four_devices.of_one_sample(x[:4].ravel())
    for found in run_on_four_devices("arrays", tmp_path).values():
        for theirs, ours in zip(found, (means, means, one, means[:, :6]), strict=True):
            assert theirs == pytest.approx(ours, rel=1e-8)


@pytest.mark.slow
def test_large_work_goes_to_an_accelerator_and_small_work_to_the_cpu(tmp_path):
    found, compiles_for_new_sizes = run_on_four_devices("accelerator", tmp_path)
    means = on_four_devices.means(on_four_devices.batch())
    # The few samples of a batch that need a second solve are small work.
    large = {"passes on the card", "solves on the card", "solves on 0"}
    for name, rows, places in [
        ("batch", slice(None), large),
        ("batch on the card", slice(None), large),
        ("pickled", slice(None), large),
        ("five", slice(5), {"solves on 0"}),
        ("one on the card", 0, {"solves on 0"}),
        ("another CPU", slice(None), {"solves on 1"}),
        ("no float64", slice(None), {"solves on 0"}),
    ]:
        assert found[name] == (pytest.approx(means[:, rows], rel=1e-8), places), name
    assert compiles_for_new_sizes == 0


def assert_same_table(table, expected):
    for theirs, ours in zip(table, expected, strict=True):
        assert list(theirs) == [
            pytest.approx(cell, rel=1e-6, nan_ok=True) if isinstance(cell, float) else cell
            for cell in ours
        ]


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("name", "tail"),
    [(name, "pareto") for name in on_four_devices.ESTIMATORS]
    + [(name, "robust") for name in ROBUST],
)
def test_every_estimator_is_one_program_on_four_devices_and_lowers_for_cuda(name, tail, tmp_path):
    table, returned, texts = run_on_four_devices("estimator", tmp_path, name, tail)
    assert_same_table(table, on_four_devices.study_of(name, tail))
    assert (returned, table["failed"].sum(), len(texts)) == (0, 0, len(table))
    for text in texts:
        assert "stablehlo.while" in text
        assert "callback" not in text


@pytest.mark.slow
def test_a_simulation_on_four_devices_gives_the_hosts_table(tmp_path):
    table, returned = run_on_four_devices("simulation", tmp_path)
    assert_same_table(table, expected := on_four_devices.study())
    failed = expected.where(method="mean", confidence_level=0.9)
    assert "tied_tail" in failed.rows[0].failure_reasons
    assert returned == failed["failed"].sum() < 45


def plans(law, k, m, method):
    (cell,) = lay_out(law, 600, k, m, 0.95, method, 1.0, 0)
    return cell, program.plans(cell, list(cell.settings))


def test_the_programs_that_are_tried_are_those_of_every_estimator():
    assert set(on_four_devices.ESTIMATORS) == {*elkit.pure.__all__, "estimator"} - {"Fit"}


def test_a_program_serves_what_the_traced_core_can():
    sizes = [plan and plan.sizes for plan in plans(Frechet(3), [9, 30, 0, "auto"], 0, "mean")[1]]
    assert sizes == [(30, 0), (30, 0), (0, 0), ("auto", 0)]
    assert plans(Frechet(3), 9, "auto", "variance")[1][0].sizes == (9, "ruled out")
    assert plans(StudentT(3), 9, "auto", partial(elkit.moment, order=2))[1][0].sizes == (9, "auto")
    assert plans(Frechet(3), 9, 0, "owen")[1][0].sizes == (0, 0)
    assert plans(Frechet(3), ["gomes", len, 599], 0, "mean")[1] == [None] * 3


@pytest.mark.slow
def test_a_function_whose_attribute_has_changed_gets_a_program_of_its_own(tmp_path):
    tables, compiled = run_on_four_devices("attributes", tmp_path)
    for table, at in zip(tables, (9.0, 9.0, 1.1), strict=True):
        assert_same_table(table, on_four_devices.capped_study(at))
    assert tables[0]["coverage"] > 0.8
    assert (tables[2]["coverage"], compiled) == (0, 2)


@pytest.mark.slow
def test_a_program_is_shared_only_by_calls_that_compute_the_same(monkeypatch):
    monkeypatch.setattr(program, "_compiled", lambda traced: traced)

    def traced(source="lambda x: x + 1", counts=1):
        g = eval(compile(source, f"{elkit.__path__[0]}_extra/own.py", "eval"))
        method = partial(elkit.expectation, g=g, counts=np.full(600, counts))
        with jax.enable_x64(True):
            return program.code_for(plans(Frechet(3), 0, 0, method)[1][0])

    first = traced()
    assert first == traced()
    assert first != traced("lambda x: x + 1.0000000000001")
    assert first != traced(counts=2)


def test_a_users_wrapper_of_an_estimator_is_not_bypassed():
    @wraps(elkit.mean)
    def of_logs(x, **options):
        return elkit.mean(np.log(x), **options)

    for method, is_served in ((elkit.mean, True), (of_logs, False), ("t", False)):
        (cell,) = lay_out(Frechet(3), 600, 9, 0, 0.95, method, 1.0, 0)
        assert program.can_serve(cell, cell.settings[0].method) == is_served


@pytest.mark.parametrize(("chunk_size", "rows"), [(50, 50), (None, 3333), (10**6, 3333)])
def test_a_program_holds_no_more_samples_than_the_chunk_size(chunk_size, rows):
    (cell,) = lay_out(Frechet(3), 600, 9, 0, 0.95, "mean", 1.0, 0, chunk_size)
    for stop in (7, 50):  # a short last chunk has the same program
        assert len(program.arguments(cell, cell.settings[0], 0, stop)[0]) == rows


def assert_lowers_for_cuda(function, *arguments):
    with jax.enable_x64(True):
        specs = jax.tree.map(jax.numpy.asarray, arguments)
        text = function.trace(*specs).lower(lowering_platforms=("cuda",)).as_text()
    assert "stablehlo.while" in text
    assert "callback" not in text
    return text


@pytest.mark.slow
def test_a_whole_chunk_lowers_for_cuda_and_returns_only_limits():
    cell, (plan,) = plans(StudentT(3), "auto", "auto", "mean")
    arguments = program.arguments(cell, cell.settings[0], 0, 100)
    text = assert_lowers_for_cuda(program.function_for(plan), *arguments)
    (main,) = (line for line in text.splitlines() if "func.func public @main" in line)
    assert main.partition("->")[2].count("tensor<") == 1
    assert f"-> (tensor<{len(arguments[0])}x2x1xf64>" in main


def test_selection_and_the_batched_kernel_lower_for_cuda():
    x = np.random.default_rng(0).exponential(size=(8, 600)) ** (-1 / 2.2)
    result = elkit.mean(x, k=25, m=0, axis=1)
    profile = facts_of(result).profile
    _, sample, fit = profile.fitted.groups[0]
    question = np.tile([[-np.inf], [np.inf]], (8, 1, 1)), np.full(8, 3.84), np.ones((8, 2), bool)
    chunk, layout = batches.pack(
        (((sample, fit),), profile.subject(np.arange(8)).target, *question)
    )
    kernel = batches.kernel(solving.kernel, layout, spread=())

    def on_device(x, chunk):
        largest = passes._largest(x, side=1, depth=26, missing=False)
        return largest, kernel(((profile.fitted.equations,), (True, 60)), chunk).array

    assert_lowers_for_cuda(jax.jit(on_device), x, chunk)
