"""How hard XLA is to work on a kernel for a CPU. These options hold for elkit's kernels only."""

from typing import Any

Options = dict[str, Any]

_SHARING = "cpu-parallel-task-assigner"  # elkit shares out the cores, and this breaks `one_loop`
_SLOW_PASSES = ("while-loop-invariant-code-motion", "while-loop-constant-sinking")

# For long arrays.
OPTIMISED: Options = {
    "xla_backend_optimization_level": 2,
    "xla_cpu_experimental_ynn_fusion_type": "",  # halves the time to run
    "xla_cpu_use_fusion_emitters": False,  # halves the time to compile
    "xla_disable_hlo_passes": _SHARING,
}
# For a batch of short rows, which runs no faster for more effort.
LIGHTLY_OPTIMISED: Options = OPTIMISED | {
    "xla_backend_optimization_level": 1,
    "xla_disable_hlo_passes": ",".join([_SHARING, *_SLOW_PASSES]),
}
# For so little work that optimising would only delay the answer. It runs 4 to 10 times slower.
UNOPTIMISED: Options = LIGHTLY_OPTIMISED | {
    "xla_backend_optimization_level": 0,
    "xla_llvm_disable_expensive_passes": True,
    "xla_llvm_enable_alias_scope_metadata": False,
    "xla_llvm_enable_noalias_metadata": False,
    "xla_llvm_enable_invariant_load_metadata": False,
}


def compile_with(lowered: Any, options: Options) -> Any:
    """Give up any option that this version of XLA does not know. It says so before it starts."""
    try:
        return lowered.compile(options)
    except Exception as error:
        known = {name: value for name, value in options.items() if name not in str(error)}
        if known == options:
            raise
    return compile_with(lowered, known)
