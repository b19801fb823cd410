"""XLA's options for small problems on a CPU, which do not repay its optimiser."""

import functools
import os
from typing import Any

import jaxlib

from .. import memory

# JAX 0.10's new emitters take three times as long to compile. Later versions refuse the option.
_OLD_EMITTERS = {"xla_cpu_use_fusion_emitters": False} if jaxlib.__version__[:5] == "0.10." else {}
_UNOPTIMISED = {"xla_backend_optimization_level": 0, "xla_llvm_disable_expensive_passes": True}


def options_for(is_quick: bool) -> dict[str, Any] | None:
    if memory.platform() != "cpu":
        return None
    options = _OLD_EMITTERS | (_UNOPTIMISED if is_quick else {})
    # The user's own flags come first.
    return {k: v for k, v in options.items() if k not in os.environ.get("XLA_FLAGS", "")} or None


@functools.cache
def prefer_old_emitters() -> None:
    """For every program that is compiled from now on, unless XLA has read its flags already."""
    flags = os.environ.get("XLA_FLAGS")
    added = [f"--{name}=false" for name in _OLD_EMITTERS if name not in (flags or "")]
    os.environ["XLA_FLAGS"] = " ".join([flags or "", *added])
    try:
        _ = jaxlib.xla_client.CompileOptions().executable_build_options.debug_options  # reads them
    finally:  # other programs, with other versions of XLA, inherit the environment
        os.environ.pop("XLA_FLAGS") if flags is None else os.environ.update(XLA_FLAGS=flags)
