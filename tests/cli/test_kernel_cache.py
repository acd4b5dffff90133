"""Kernels on disk: reused when nothing has changed, and only then."""

import os
import subprocess
import sys
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import elkit
from elkit._cli import compiling
from elkit._runtime import kernel_cache
from elkit._tracing.traced import Traced

X = np.arange(3, dtype=np.float32)


@pytest.fixture
def kept(tmp_path):
    """Call a kernel as a new process would. Gives its answer, and whether it was traced."""

    def call(recipe, x=X, factor=2):
        traces = []
        jitted = jax.jit(lambda x: traces.append(1) or {"y": factor * x})
        return kernel_cache.kept(jitted, recipe)(x)["y"].tolist(), bool(traces)

    kernel_cache.enable(tmp_path)
    yield call
    kernel_cache.enable(None)


def test_a_second_run_does_not_trace(kept):
    assert kept("double") == ([0, 2, 4], True)
    assert kept("double") == ([0, 2, 4], False)
    assert kept("triple", factor=3) == ([0, 3, 6], True)
    assert kept("double", X[:2]) == ([0, 2], True)


def test_the_key_holds_the_source_and_the_settings(kept, monkeypatch, tmp_path):
    kept("double")
    with jax.numpy_rank_promotion("warn"):
        assert kept("double")[1]
    with monkeypatch.context() as patch:
        patch.setenv("XLA_FLAGS", "--xla_cpu_enable_fast_math=true")
        other = kernel_cache.key("double")
    assert other != kernel_cache.key("double")

    source = tmp_path / "package" / "solver.py"
    source.parent.mkdir()
    monkeypatch.setattr(kernel_cache, "__file__", str(source))
    for factor in (2, 3):
        source.write_text(f"FACTOR = {factor}")
        kernel_cache.enable(tmp_path)
        assert kept("scale", factor=factor) == ([0, factor, 2 * factor], True)
    source.write_text("FACTOR = 40")  # while the program runs
    assert kept("scale", factor=3)[1]


def test_models_and_programs_that_differ_have_different_keys(kept):
    programs = [Traced.of(g, np.zeros(())).program for g in (jnp.sin, jnp.cos)]
    models = [
        elkit.Pareto(),
        elkit.Pareto(alpha=2),
        elkit.Pareto(min_alpha=2),
        elkit.TemperedPareto(),
    ]
    values = [*programs, *models, 1, 1.0, True, "1", (1,), [1], jax.tree.structure((1, None))]
    assert len({kernel_cache.key(value) for value in values}) == len(values)


def test_what_is_not_elkits_own_is_traced_every_time(kept, tmp_path):
    @dataclass(frozen=True)
    class Mine(elkit.TailModel):
        pass

    for recipe in (Mine(), lambda x: x, np.sin, object()):
        assert kept(recipe)[1]
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("damage", ["empty", "cut", "flipped", "swapped", "writable"])
def test_a_bad_entry_is_replaced(kept, tmp_path, damage):
    kept("triple", factor=3)
    (other,) = tmp_path.iterdir()
    kept("double")
    (entry,) = set(tmp_path.iterdir()) - {other}
    whole = entry.read_bytes()
    forms = {"empty": b"", "cut": whole[:-9], "flipped": whole[:-1] + bytes([whole[-1] ^ 1])}
    entry.write_bytes((forms | {"swapped": other.read_bytes()}).get(damage, whole))
    if damage == "writable":
        entry.chmod(0o666)
    assert kept("double") == ([0, 2, 4], True)
    assert kept("double") == ([0, 2, 4], False)


def test_the_entries_used_longest_ago_go_first(tmp_path):
    for name, used in (("a", 3), ("b", 1), ("c", 2)):
        (tmp_path / name).write_bytes(bytes(100))
        os.utime(tmp_path / name, (used, used))
    kernel_cache.trim(tmp_path.iterdir(), 250)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a", "c"]


def test_the_program_mends_and_bounds_its_folder(tmp_path):
    script = (
        "import jax, numpy; from elkit._cli import compiling\n"
        "compiling.CACHE_BYTES = 10**6\n"
        "for _ in range(3):\n"
        "    with compiling.managed():\n"
        "        jax.config.update('jax_persistent_cache_min_compile_time_secs', 0)\n"
        "        jax.jit(lambda x: x + 1)(numpy.ones(2))\n"
        "    entries = list(compiling._folder(None).glob('*-cache'))\n"
        "    print([entry.stat().st_size > 3 for entry in entries])\n"
        "    [entry.write_bytes(b'bad') for entry in entries]\n"
    )
    (tmp_path / "elkit").mkdir()
    (tmp_path / "elkit" / "old.kernel").write_bytes(bytes(2 * 10**6))
    os.utime(tmp_path / "elkit" / "old.kernel", (1, 1))
    env = {k: v for k, v in os.environ.items() if "JAX" not in k} | {
        "XDG_CACHE_HOME": str(tmp_path)
    }
    done = subprocess.run([sys.executable, "-c", script], env=env, capture_output=True, text=True)
    assert done.stdout.split() == ["[True]"] * 3, done.stderr
    assert "Error reading" not in done.stderr
    assert not (tmp_path / "elkit" / "old.kernel").exists()


def test_a_long_compile_is_announced_once(capsys):
    event = "/jax/core/compile/backend_compile_duration"
    brief = compiling.Notice(60.0, is_kept=True)
    brief.begin(event)
    brief.end(event)
    assert capsys.readouterr().err == ""

    long = compiling.Notice(0.0, is_kept=True)
    for _ in range(2):
        long.begin(event)
        long._timer.join()
        long.end(event)
    assert capsys.readouterr().err.count("elkit: note: Compiling") == 1
