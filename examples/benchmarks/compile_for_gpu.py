"""Compile the programs of gpu.py for a GPU that is not there, and count what they hold.

    python examples/benchmarks/compile_for_gpu.py h100_sxm.txtpb

It needs the `cuda` extra, and a card's description from xla/backends/gpu/target_config/specs in
github.com/openxla/xla. Nothing runs on the card, so this shows no answer and no speed.
"""

import argparse
import re
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import gpu
import jax
import numpy as np
from jax.experimental import topologies
from jax.sharding import NamedSharding, PartitionSpec

import elkit
from elkit._data import in_memory
from elkit._runtime import batches, placement
from elkit._simulation import program
from elkit._simulation.grid import lay_out

Program = tuple[str, Callable[..., Any], tuple[Any, ...]]  # a name, a function and its arguments


def taken_for(card: Any, memory: int) -> ExitStack:
    """Have elkit take the card for the default device, until the stack is closed."""
    stack = ExitStack()
    stack.enter_context(mock.patch.object(placement, "by_default", return_value=(card,)))
    stack.enter_context(mock.patch.object(placement, "memory", return_value=memory))
    return stack


def of_batch(options: dict[str, Any], memory: int) -> Iterator[Program]:
    """What a batch sends to an accelerator. To find out, a second CPU device plays that part."""
    host, stand_in = jax.local_devices(backend="cpu")
    seen: dict[Any, Program] = {}

    def recording(make: Callable[..., Any]) -> Callable[..., Any]:
        def made(function: Callable[..., Any], *settings: Any) -> Any:
            compiled = make(function, *settings)

            def call(*arguments: Any, meanwhile: Any = None, **fixed: Any) -> Any:
                if placement.current() == stand_in or "_data" in function.__module__:
                    key = function, str(jax.tree.map(np.shape, (arguments, fixed)))
                    seen[key] = function.__name__, partial(compiled, **fixed), arguments
                return compiled(*arguments, **fixed)

            call.at_hand = lambda *_: None  # so that every solve comes this way
            return call

        return made

    with (
        jax.default_device(stand_in),
        mock.patch.object(placement, "is_cpu", lambda device: device == host),
        mock.patch.object(placement, "memory", return_value=memory),
        mock.patch.object(batches, "_compiled", recording(batches._compiled)),
        mock.patch.object(in_memory, "_compiled", recording(in_memory._compiled)),
    ):
        gpu.batch(options, gpu.SAMPLES)()
    for name, function, arguments in seen.values():
        yield f"batch: {name.lstrip('_')}", function, arguments


def of_pure(options: dict[str, Any]) -> Program:
    function = jax.vmap(partial(gpu.answers, elkit.pure.mean, **options))
    return "pure", function, (np.empty((gpu.SAMPLES, gpu.N)),)


def of_simulation(options: dict[str, Any]) -> Program:
    law, method = elkit.distributions.Frechet(1.5), partial(elkit.mean, **options)
    (cell,) = lay_out(law, gpu.N, "auto", "auto", 0.95, method, None, 0, None, gpu.SAMPLES)
    (plan,) = program.plans(cell, list(cell.settings))
    return "simulate", program.function_for(plan), program.arguments(cell, cell.settings[0], 0, 0)


def report(tail: str, card: Any, name: str, function: Any, arguments: tuple[Any, ...]) -> None:
    whole = NamedSharding(batches.by_rows((card,)).mesh, PartitionSpec())

    def on_card(leaf: Any) -> jax.ShapeDtypeStruct:
        like = jax.typeof(leaf)
        return jax.ShapeDtypeStruct(like.shape, like.dtype, sharding=whole)

    start = time.perf_counter()
    compiled = jax.jit(function).lower(*jax.tree.map(on_card, arguments)).compile()
    seconds, text, memory = (
        time.perf_counter() - start,
        compiled.as_text(),
        compiled.memory_analysis(),
    )
    loops = [line for line in text.splitlines() if " while(" in line]
    sorts = re.findall(r"= \(?f64\[[\d,]*,(\d+)\].* sort\(", text)  # of rows of values
    size = memory.temp_size_in_bytes + memory.argument_size_in_bytes + memory.output_size_in_bytes
    print(
        f"{name:20}  {tail:6}  {seconds:10.1f}  {text.count(' fusion('):7}  "
        f"{sum('known_trip_count' not in line for line in loops):10}  {size / 1e6:6,.0f}  "
        f"{' '.join(sorts)}",
        flush=True,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("card", type=Path, help="XLA's description of the card")
    description = parser.parse_args().card.read_text()
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", 2)
    (card,) = topologies.get_topology_desc(
        platform="cuda", target_config=description, topology="1x1x1"
    ).devices
    memory = int(re.findall(r"device_memory_size: (\d+)", description)[0]) * 3 // 4  # JAX's share
    print(f"{card.device_kind}, jax {jax.__version__}, {gpu.SAMPLES} samples of n = {gpu.N}")
    warnings.simplefilter("ignore", elkit.ElkitWarning)
    print("program               tail    compile, s  fusions  open loops      MB  lengths sorted")
    for tail, options in gpu.TAILS.items():
        batch = list(of_batch(options, memory))
        with taken_for(card, memory):
            for each in (*batch, of_pure(options), of_simulation(options)):
                report(tail, card, *each)


if __name__ == "__main__":
    main()
