"""Check a GPU's answers against the CPU's and time it, in one process and under nine minutes."""

import argparse
import json
import math
import os
import shutil
import sys
import tempfile
import threading
import traceback
import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from time import perf_counter
from typing import Any

import jax
import numpy as np

import jaxarsw as arsw

from .gpu_parts import FULL, PARTS, SMALL, Call, Inputs, Size, on_cpu, relative_gap
from .timing import peak_gigabytes, progress, timed

# The cheapest first, so that a cut loses the least.
ORDER = ("invert", "line", "cache", "gradient", "batch", "gmm", "montecarlo")
# A call is repeated so often, if that takes no more than so many seconds.
_REPEATS, _REPEATING = 3, 15.0


class Report:
    """The JSON file. It is whole at every moment, and a part fails until it has passed."""

    def __init__(self, path: Path, size: Size, parts: Sequence[str]) -> None:
        self.path, self.started, self.lock = path, perf_counter(), threading.Lock()
        self.device = jax.devices()[0]
        self.about = {
            "format": 1,
            "device": self.device.device_kind,
            "platform": self.device.platform,
            "devices": jax.device_count(),
            "cores": os.cpu_count(),
            "jax": jax.__version__,
            "jaxarsw": arsw.__version__,
            "size": size._asdict(),
        }
        self.parts: dict[str, dict[str, Any]] = {
            name: {"passed": False, "error": "It did not finish."} for name in parts
        }
        self.write()

    @property
    def passed(self) -> bool:
        return all(part["passed"] for part in self.parts.values())

    def note(self, name: str, **facts: Any) -> None:
        with self.lock:
            self.parts[name] |= {key: _finite(value) for key, value in facts.items()}
        self.write()

    def write(self) -> None:
        peak = (self.device.memory_stats() or {}).get("peak_bytes_in_use")
        with self.lock:
            content = self.about | {
                "passed": self.passed,
                "seconds": perf_counter() - self.started,
                "peak_device_gb": peak and peak / 1e9,
                "peak_host_gb": _finite(peak_gigabytes()),
                "parts": self.parts,
            }
            draft = self.path.with_name(self.path.name + ".part")
            draft.write_text(json.dumps(content, indent=2) + "\n")
            draft.replace(self.path)


def _finite(value: Any) -> Any:
    """JSON has no NaN."""
    return None if isinstance(value, float) and not math.isfinite(value) else value


class Compiler:
    """What JAX tells of its compiling."""

    def __init__(self) -> None:
        self.events: Counter[str] = Counter()
        self.spans: list[tuple[float, float]] = []

    def count(self, event: str, **_: Any) -> None:
        self.events[event.rpartition("/")[2]] += 1

    def span(self, event: str, start: float, end: float, **_: Any) -> None:
        if event.startswith("/jax/core/compile/"):
            self.spans.append((start, end))

    @property
    def seconds(self) -> float:
        """Of tracing, lowering and compiling, whose spans lie within each other."""
        total, reached = 0.0, -math.inf
        for start, end in sorted(self.spans):
            total, reached = total + max(end - max(start, reached), 0), max(end, reached)
        return total


@contextmanager
def watching() -> Iterator[Compiler]:
    compiler = Compiler()
    jax.monitoring.register_event_listener(compiler.count)
    jax.monitoring.register_event_time_span_listener(compiler.span)
    try:
        yield compiler
    finally:
        jax.monitoring.unregister_event_listener(compiler.count)
        jax.monitoring.unregister_event_time_span_listener(compiler.span)


def measure(call: Call, repeats: int) -> tuple[list[np.ndarray], dict[str, Any]]:
    """Every answer, and the times. With no repeat, `seconds` is the first call less compilation."""
    with watching() as compiler:
        first, answer = timed(call)
    rest = first - compiler.seconds
    later = [timed(call) for _ in range(min(repeats, int(_REPEATING / max(rest, 1e-3))))]
    return [answer, *(answer for _, answer in later)], {
        "first_seconds": first,
        "compilation_seconds": compiler.seconds,
        "seconds": min((seconds for seconds, _ in later), default=rest),
        "repeats": len(later),
    }


def compare(name: str, inputs: Inputs, reversed_: Inputs, repeats: int, report: Report) -> bool:
    part = PARTS[name]
    answers, times = measure(part.on_device(inputs), repeats)
    if name == "montecarlo":
        times["replications_a_second"] = inputs.size.replications / times["seconds"]
    report.note(name, **times)
    progress(f"{name}: on the CPU")
    with on_cpu():
        expected = part.reference(reversed_)()
    gap = float(np.max([part.gap(answer, expected) for answer in answers]))
    report.note(name, gap=gap, limit=part.limit)
    return gap <= part.limit


def reload(inputs: Inputs, report: Report) -> bool:
    """Forget every program. Those of `invert` and the line must come back from the disk."""
    calls = [PARTS[name].on_device(inputs) for name in ("invert", "line")]
    expected = [call() for call in calls]
    jax.clear_caches()
    with watching() as compiler:
        seconds, found = timed(lambda: [call() for call in calls])
    gap, limit = float(np.max(list(map(relative_gap, found, expected)))), PARTS["line"].limit
    loaded, missed = compiler.events["cache_hits"], compiler.events["cache_misses"]
    report.note("cache", seconds=seconds, loaded=loaded, missed=missed, gap=gap, limit=limit)
    return gap <= limit and loaded >= len(calls) and not missed


def run(report: Report, size: Size, repeats: int) -> None:
    inputs, reversed_ = Inputs(size, slice(None)), Inputs(size, slice(None, None, -1))
    for name in report.parts:
        progress(name)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", arsw.DataNotice)
                if name == "cache":
                    passed = reload(inputs, report)
                else:
                    passed = compare(name, inputs, reversed_, repeats, report)
            report.note(name, passed=passed, error=None if passed else "Its check failed.")
        except Exception:  # the other parts may still work
            report.note(name, error=traceback.format_exc())
        progress(f"{name}: {report.parts[name]['error'] or 'passed'}")


def parse_arguments(words: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.gpu", description=__doc__)
    add = parser.add_argument
    add("--out", type=Path, default=Path("out/gpu.json"), help="the file (default: out/gpu.json)")
    add("--small", action="store_true", help="a size that suits a CPU, with no repeats")
    add("--parts", nargs="+", choices=ORDER, default=ORDER, help="what to run (default: all)")
    add("--budget", type=float, default=525, help="stop after these seconds (default: 525)")
    arguments = parser.parse_args(words)
    if "cpu" not in (os.environ.get("JAX_PLATFORMS") or "cpu"):
        parser.error("the answers are compared with the CPU's, so add it: JAX_PLATFORMS=cuda,cpu")
    if jax.default_backend() == "cpu" and not arguments.small:
        parser.error('JAX finds no GPU. Install ".[cuda]", or pass --small to run on the CPU.')
    if arguments.out.is_dir():
        parser.error(f"--out must name a file, but {arguments.out} is a folder")
    return arguments


def main(words: Sequence[str] | None = None) -> int:
    # A folder of its own, so that the first calls compile and the user's cache is left alone.
    with tempfile.TemporaryDirectory() as cache:
        arsw.setup(cache)
        arguments = parse_arguments(words)
        size, repeats = (SMALL, 0) if arguments.small else (FULL, _REPEATS)
        arguments.out.parent.mkdir(parents=True, exist_ok=True)
        report = Report(arguments.out, size, [name for name in ORDER if name in arguments.parts])

        def cut() -> None:
            try:
                progress(f"out of time: see {arguments.out}")
                report.write()
                shutil.rmtree(cache, ignore_errors=True)
            finally:
                os._exit(1)  # nothing else interrupts the compiler

        (clock := threading.Timer(arguments.budget, cut)).start()
        try:
            run(report, size, repeats)
        finally:
            clock.cancel()
    print(arguments.out.read_text(), end="")
    return 0 if report.passed else 1


if __name__ == "__main__":
    sys.exit(main())
