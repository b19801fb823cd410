"""What every command does around its work: progress, notices and output."""

import contextlib
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

from ..errors import DataNotice, InputError

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure
    from rich.console import Console

    from ..io.results.atomic import Content
    from ..result import Result

# What a command hands over for a file. A table is written as CSV, and a figure as PNG.
Output: TypeAlias = "pd.DataFrame | Figure | Content"


def show(text: object, style: str | None = None, stderr: bool = False) -> None:
    """Print text as it is: it may hold users' ids and paths, which are never markup."""
    from rich.console import Console

    console = Console(stderr=stderr)
    console.out(_plain(text, console), style=style, highlight=False)


def _plain(text: object, console: "Console") -> str:
    plain = "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in str(text))
    return plain.encode(console.encoding, "backslashreplace").decode(console.encoding)


class Run:
    """One run of a command, which writes `outputs` and a summary to the folder `out`, if any."""

    def __init__(
        self, command: str, out: Path | None, outputs: Sequence[str], **inputs: Path | None
    ) -> None:
        from ..io.results.owned import SUMMARY, check_own

        self.command, self.out = command, out
        self.outputs = [*outputs, SUMMARY]
        self.inputs: dict[str, str] = {}
        self.notices: list[str] = []
        self.add_inputs(inputs)
        if out is not None:
            check_own(out, self.outputs)

    def add_inputs(self, inputs: Mapping[str, Path | None]) -> None:
        """Record these files, and refuse to write over any of them."""
        from ..io.results.atomic import check_output

        self.inputs |= {name: str(path) for name, path in inputs.items() if path is not None}
        if self.out is not None:
            check_output(self.out, self.outputs, self.inputs.values())

    def saver(self, path: Path | None) -> Callable[["Result"], None]:
        """A function that saves a result to `path`, if any, which is checked before the work."""
        from ..io.results.atomic import check_output
        from ..io.results.owned import check_own_file

        if path is None:
            return lambda result: None
        if path.suffix.lower() != ".zip":
            raise InputError(f"--save {path} is a zip file, so end its name in .zip.")
        check_output(path.parent, [path.name], self.inputs.values())
        check_own_file(path)

        def save_result(result: "Result") -> None:
            with self.step(f"Saving {path}"):
                result.save(path)

        return save_result

    @contextlib.contextmanager
    def step(self, title: str) -> Iterator[Callable[[str], None]]:
        """Show that this work is going on, and then the notices it gave, even if it failed.

        It yields a function that changes the line shown.
        """
        from ..progress import listening

        with self._noting(), _progress(title) as update, listening(update):
            yield update

    @contextlib.contextmanager
    def _noting(self) -> Iterator[None]:
        caught: list[warnings.WarningMessage] = []
        try:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", DataNotice)
                yield
        finally:
            for warning in caught:
                message = str(warning.message)
                if not issubclass(warning.category, DataNotice):
                    show(f"Warning: {message}", stderr=True)
                elif message not in self.notices:
                    self.notices.append(message)
                    show(f"Note: {message}", style="yellow", stderr=True)

    def finish(
        self,
        report: object,
        summary: Mapping[str, object],
        files: Mapping[str, Output],
        usual: Sequence[str] = (),
    ) -> None:
        """Write the files and the summary in place of an earlier run's, and print the report.

        `usual` are the files that the command writes with other options, which could mislead.
        """
        from ..io.results.encode import CSV_FORMAT
        from ..io.results.owned import SUMMARY, replace_run

        if self.out is None:
            show(report)
            return
        with self._noting():
            contents = {name: _encoded(output) for name, output in files.items()}
        about = {"command": self.command, **summary, "inputs": self.inputs, "notices": self.notices}
        removed, kept = replace_run(self.out, contents, about | {"csv_format": CSV_FORMAT}, usual)
        show(f"{report}\nWrote {', '.join([*files, SUMMARY])} to {self.out}")
        if removed:
            show(f"Removed from an earlier run: {', '.join(removed)}")
        if kept:
            show(f"Note: Not from this run, and left as it is: {', '.join(kept)}.", "yellow", True)


def _encoded(output: Output) -> "Content":
    import pandas as pd

    from ..io.results.encode import table_csv

    if isinstance(output, pd.DataFrame):
        return table_csv(output)
    if isinstance(output, bytes) or callable(output):
        return output
    from ..report.canvas import png  # only now, since matplotlib is slow to import

    return png(output)


@contextlib.contextmanager
def _progress(title: str) -> Iterator[Callable[[str], None]]:
    from rich.console import Console

    console = Console(stderr=True)
    if not console.is_interactive:
        show(f"{title}...", stderr=True)
        yield lambda line: show(f"  {line}...", stderr=True)
        return
    from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

    columns = (SpinnerColumn("line"), TextColumn("{task.description}", markup=False))
    with Progress(*columns, TimeElapsedColumn(), console=console, transient=True) as progress:
        task = progress.add_task(title, total=None)
        yield lambda line: progress.update(task, description=_plain(line, console))
