"""Show that a long solve is going on, in a terminal or a notebook."""

import contextlib
import sys
import threading
import time
from collections.abc import Callable, Iterator

from .numerics.compiling.programs import is_outside_trace
from .numerics.iterate import step_listeners

_PATIENCE, _INTERVAL = 3.0, 0.5  # seconds
_BAR = 20  # characters

_listeners: list[Callable[[str], None]] = []


@contextlib.contextmanager
def listening(listener: Callable[[str], None]) -> Iterator[None]:
    """Send the solvers' lines to the caller's own display."""
    _listeners.append(listener)
    step_listeners[:] = [_announce_step]
    try:
        yield
    finally:
        _listeners.remove(listener)


def announce(line: str) -> None:
    for listener in _listeners[-1:]:
        listener(line)


def _announce_step(steps: int, residual: float) -> None:
    announce(f"Step {steps:,}, residual {residual:.1e}")


@contextlib.contextmanager
def waiting(title: str) -> Iterator[None]:
    """After a few seconds, keep one line up to date, unless the caller shows progress itself."""
    if _listeners or not _is_watched() or not is_outside_trace():
        yield
        return
    started, done, news = time.monotonic(), threading.Event(), [""]

    def show() -> None:
        line = ""
        while not done.wait(_INTERVAL if line else _PATIENCE):
            line = f"{title}: {time.monotonic() - started:,.0f} s. {news[-1]}".ljust(len(line))
            print(line, end="\r", file=sys.stderr, flush=True)
        if line:
            print(" " * len(line), end="\r", file=sys.stderr, flush=True)

    thread = threading.Thread(target=show, daemon=True)
    thread.start()
    try:
        with listening(news.append):
            yield
    finally:
        done.set()
        thread.join()


@contextlib.contextmanager
def counting(
    total: int, listener: Callable[[str], None] | None
) -> Iterator[Callable[[int, str], None]]:
    """A bar, for the listener or else the screen. Tell it how many are done, and what is next."""
    bar, drawn = "", ""

    def draw(line: str) -> None:
        nonlocal drawn
        if listener is not None:
            listener(line)
        elif _is_watched():
            drawn = "".join(filter(str.isprintable, line)).ljust(len(drawn))
            print(drawn, end="\r", file=sys.stderr, flush=True)

    def show(done: int, task: str) -> None:
        nonlocal bar
        bar = f"[{'#' * (_BAR * done // total):-<{_BAR}}] {done} of {total} done. Now: {task}"
        draw(bar)

    try:
        with listening(lambda news: draw(f"{bar}. {news}")):
            yield show
    finally:
        if drawn:
            draw("")


def _is_watched() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
