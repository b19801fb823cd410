"""Time things in passes, and print the results. Shared by all benchmarks.

A pass is one jitted 64-bit product of an N x N matrix with a vector. Its time drifts on a shared
machine, so it is taken again before and after every run.
"""

import sys
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from statistics import median
from time import perf_counter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

_product = jax.jit(jnp.matmul)
_STARTED = perf_counter()
TIMING_COLUMNS = ("Seconds", "Passes", "Pass (ms)", "Runs")


class Timing(NamedTuple):
    """Medians over the runs."""

    seconds: float
    passes: float
    pass_seconds: float
    runs: int

    def cells(self) -> list[str]:
        """The entries under `TIMING_COLUMNS`."""
        pass_ms = 1000 * self.pass_seconds
        return [f"{self.seconds:.3f}", f"{self.passes:,.0f}", f"{pass_ms:.2f}", str(self.runs)]


def timed(call: Callable[[], Any]) -> tuple[float, Any]:
    """The seconds that one call takes to finish, and its result."""
    start = perf_counter()
    result = jax.block_until_ready(call())
    return perf_counter() - start, result


def compile_ahead(function: Callable[..., Any], *args: Any) -> tuple[float, Callable[[], Any]]:
    """The seconds spent tracing and compiling, and the compiled call, which has not yet run."""
    seconds, compiled = timed(lambda: jax.jit(function).lower(*args).compile())
    return seconds, lambda: compiled(*args)


@dataclass(frozen=True)
class Stopwatch:
    matrix: jax.Array  # defines the pass
    repeats: int
    budget: float  # seconds after which a measurement is not repeated

    def pass_times(self) -> list[float]:
        vector = jnp.ones(len(self.matrix))
        # The first product may compile, or find the caches cold.
        return [timed(lambda: _product(self.matrix, vector))[0] for _ in range(4)][1:]

    def measure(self, call: Callable[[], Any]) -> tuple[Timing, Any]:
        """Time a call that needs no more compiling, and return its last result."""
        seconds: list[float] = []
        units: list[float] = []
        before = self.pass_times()
        while not seconds or (len(seconds) < self.repeats and sum(seconds) < self.budget):
            elapsed, result = timed(call)
            after = self.pass_times()
            seconds.append(elapsed)
            units.append(median(before + after))
            before = after
        passes = median(elapsed / unit for elapsed, unit in zip(seconds, units, strict=True))
        return Timing(median(seconds), passes, median(units), len(seconds)), result

    def measure_warm(self, call: Callable[[], Any]) -> tuple[float, Timing, Any]:
        """Like `measure`, after a first call whose extra seconds are returned as compilation."""
        first, _ = timed(call)
        timing, result = self.measure(call)
        return max(first - timing.seconds, 0.0), timing, result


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
