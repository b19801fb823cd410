"""XLA's flags for small examples, whose compilation takes far longer than their arithmetic.

Run as a script, it prints them for the installed JAX.
"""

from importlib.metadata import version


def xla_flags():
    flags = [
        "--xla_backend_optimization_level=0",
        "--xla_llvm_disable_expensive_passes=true",
        "--xla_cpu_parallel_codegen_split_count=1",
    ]
    # XLA ends the process at a flag that it does not know, and JAX 0.12 no longer has this one.
    if version("jaxlib").startswith("0.10."):
        flags.append("--xla_cpu_use_fusion_emitters=false")
    return " ".join(flags)


if __name__ == "__main__":
    print(xla_flags())
