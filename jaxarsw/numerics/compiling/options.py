"""XLA's options on a CPU, where compiling often takes longer than running."""

import os

import jaxlib

from .. import memory

# JAX 0.10's new emitters compile more slowly, and their code is no quicker. Later versions have
# no others, and refuse the option.
_OLD_EMITTERS = {"xla_cpu_use_fusion_emitters": False} if jaxlib.__version__[:5] == "0.10." else {}
# Our programs are hundreds of plain loops, which run no quicker for these passes.
_OPTIMISED = {
    "xla_backend_optimization_level": 1,
    "xla_llvm_disable_expensive_passes": True,
    "xla_disable_hlo_passes": "tree_reduction_rewriter",  # it makes three loops of each maximum
}
_UNOPTIMISED = _OPTIMISED | {
    "xla_backend_optimization_level": 0,
    "xla_cpu_parallel_codegen_split_count": 4,  # with so little to do, 32 parts cost more
}


def options_for(is_quick: bool) -> dict[str, object] | None:
    if memory.platform() != "cpu":
        return None
    options = _OLD_EMITTERS | (_UNOPTIMISED if is_quick else _OPTIMISED)
    # The user's own flags come first.
    return {k: v for k, v in options.items() if k not in os.environ.get("XLA_FLAGS", "")} or None
