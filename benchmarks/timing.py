"""Time things, and print the results. Shared by all benchmarks."""

import multiprocessing
import sys
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from statistics import median
from time import perf_counter
from typing import Any

import jax

_STARTED = perf_counter()


def timed(call: Callable[[], Any]) -> tuple[float, Any]:
    """The seconds that one call takes to finish, and its result."""
    start = perf_counter()
    result = jax.block_until_ready(call())
    return perf_counter() - start, result


def median_seconds(call: Callable[[], Any], runs: int = 3) -> tuple[float, Any]:
    """The same for a call that needs no more compiling, over several runs."""
    seconds, results = zip(*(timed(call) for _ in range(runs)), strict=True)
    return median(seconds), results[-1]


def compile_ahead(function: Callable[..., Any], *args: Any) -> tuple[float, Callable[[], Any]]:
    """The seconds spent tracing and compiling, and the compiled call, which has not yet run."""
    seconds, compiled = timed(lambda: jax.jit(function).lower(*args).compile())
    return seconds, lambda: compiled(*args)


def alone(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call in a fresh process. The caller must have made no JAX array, or it holds the GPU."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
        return fresh.submit(function, *arguments).result()


def peak_gigabytes() -> float:
    """The most memory that this process has held, or NaN where Linux's VmHWM is missing."""
    status = Path("/proc/self/status")
    for line in status.read_text().splitlines() if status.exists() else ():
        if line.startswith("VmHWM:"):
            return int(line.split()[1]) * 1024 / 1e9
    return float("nan")


def progress(message: str) -> None:
    print(f"[{perf_counter() - _STARTED:5.0f} s] {message}", file=sys.stderr, flush=True)


def print_table(
    title: str, header: Sequence[str], rows: Iterable[Sequence[str]], note: str
) -> None:
    rule = ["---"] + ["---:"] * (len(header) - 1)
    lines = ("| " + " | ".join(row) + " |" for row in (header, rule, *rows))
    print(f"\n## {title}\n", *lines, f"\n{note}", sep="\n", flush=True)
