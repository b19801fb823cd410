"""The words that describe a whole run."""

from ..analysis.appraisal.results import gain_lines
from ..city.provenance import spillover_lines
from ..display import counted
from ..io.results.finished import Finished


def title(run: Finished) -> str:
    summary, size = run.summary, f"{len(run.table):,} blocks"
    if run.network:
        about, links = summary["appraisal"], counted(len(run.network["links"]), "link")
        gain, name = about.get("gain"), about["value_of"]
        return f"Appraisal of {links}" + (f": {name} {_change(1 + gain[name])}" if gain else "")
    if "closure" not in summary:
        return f"{'Inversion' if summary.get('command') == 'invert' else 'Equilibrium'} of {size}"
    # The other of the two is held fixed, unless the counterfactual was given a new one.
    name = "population" if summary["closure"] == "open" else "utility"
    return f"Counterfactual of {size}: {name} {_change(summary[f'{name}_ratio'])}"


def headlines(run: Finished) -> list[tuple[str, str]]:
    summary, table = run.summary, run.table
    lines = [("Population", f"{summary['population']:,.0f}")]
    if run.network:
        gains = [(name.capitalize(), text) for name, text in gain_lines(summary)]
        return [*gains, *lines, ("Closure", f"{summary['closure']} city")]
    if "closure" in summary:
        names = ("utility", "population")
        changes = [(f"Change in {name}", _change(summary[f"{name}_ratio"])) for name in names]
        changes += [(name.capitalize(), text) for name, text in spillover_lines(summary)]
        return [*changes, *lines, ("Closure", f"{summary['closure']} city")]
    if "utility" in summary:
        lines.append(("Utility", f"{summary['utility']:.6g}"))
    return [
        *lines,
        ("Blocks with jobs", f"{(table['workers'] > 0).sum():,}"),
        ("Blocks with residents", f"{(table['residents'] > 0).sum():,}"),
    ]


def tipping_warning(run: Finished) -> tuple[str, str] | None:
    """A heading and the solver's own words, if the result may reflect tipping."""
    tipping = run.summary.get("tipping") or {}
    if not tipping.get("message"):
        return None
    heading = "This city tips" if tipping.get("tipped") else "This equilibrium is unstable"
    if not (tipping.get("tipped") or tipping.get("unstable_after")):
        heading = "The observed city is unstable"
    return heading, str(tipping["message"])


def calibration(run: Finished) -> list[tuple[object, ...]]:
    """What the baseline rests on: the parameters with their origins, and the other choices."""
    summary, origins = run.summary, run.summary.get("parameter_origins", {})
    rows: list[tuple[object, ...]] = [
        (name, value, *([origins[name]] if name in origins else []))
        for name, value in summary["parameters"].items()
    ]
    names = ("floor_supply_elasticity", "flow_weight", "within_zone")
    rows += [(name, summary[name]) for name in names if name in summary]
    rows += [("wages", "observed")] * bool(summary.get("observed_wages"))
    return rows + [(str(name), "not given") for name in summary.get("assumed", ())]


def _change(ratio: float) -> str:
    return f"{round(ratio - 1, 9) + 0.0:+.3%}"
