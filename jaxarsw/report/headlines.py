"""The words that describe a whole run."""

from ..io.runs import Finished


def title(run: Finished) -> str:
    summary, size = run.summary, f"{len(run.table):,} blocks"
    if "closure" not in summary:
        return f"{'Inversion' if summary.get('command') == 'invert' else 'Equilibrium'} of {size}"
    # The other of the two is held fixed, unless the counterfactual was given a new one.
    name = "population" if summary["closure"] == "open" else "utility"
    return f"Counterfactual of {size}: {name} {_change(summary[f'{name}_ratio'])}"


def headlines(run: Finished) -> list[tuple[str, str]]:
    summary, table = run.summary, run.table
    lines = [("Population", f"{summary['population']:,.0f}")]
    if "closure" in summary:
        names = ("utility", "population")
        changes = [(f"Change in {name}", _change(summary[f"{name}_ratio"])) for name in names]
        return [*changes, *lines, ("Closure", f"{summary['closure']} city")]
    return [
        *lines,
        ("Utility", f"{summary['utility']:.6g}"),
        ("Blocks with jobs", f"{(table['workers'] > 0).sum():,}"),
        ("Blocks with residents", f"{(table['residents'] > 0).sum():,}"),
    ]


def _change(ratio: float) -> str:
    return f"{round(ratio - 1, 9) + 0.0:+.3%}"
