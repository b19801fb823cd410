"""The words that describe a whole run."""

from pathlib import PureWindowsPath

from ..analysis.appraisal.results import gain_lines, subject
from ..city.params import STATED
from ..city.parts.types import OWN_PARAMETERS
from ..city.provenance import spillover_lines
from ..io.results.finished import Finished

_BY_LINK = ("capacity", "road_minutes", "road_toll", "close_road")  # options that name no file


def title(run: Finished) -> str:
    summary, size = run.summary, f"{len(run.table):,} blocks"
    if run.network:
        about, links = summary["appraisal"], subject(run.network["links"])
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
        if not ("types" in summary and name in OWN_PARAMETERS)  # those are in `type_rows`
    ]
    names = ("floor_supply_elasticity", "flow_weight", "within_zone")
    rows += [(name, summary[name]) for name in names if name in summary]
    rows += [("wages", "by type" if "types" in summary else "observed")] * bool(
        summary.get("observed_wages")
    )
    return rows + [(str(name), "not given") for name in summary.get("assumed", ())]


def type_rows(run: Finished) -> list[tuple[object, ...]]:
    """Each type's people, mean wage and parameters, under a header."""
    rows: list[tuple[object, ...]] = []
    for name, each in run.summary.get("types", {}).items():
        origins = {n: f" ({o})" * (o != STATED) for n, o in each["parameter_origins"].items()}
        own = {n: f"{value:.4g}{origins.get(n, '')}" for n, value in each["parameters"].items()}
        own |= {"flow_weight": f"{each['flow_weight']:.3g}"} if "flow_weight" in each else {}
        rows = rows or [
            ("", "people", "new mean wage" if "closure" in run.summary else "mean wage", *own)
        ]
        rows.append(
            (name, f"{each['population']:,.0f}", f"{each['mean_wage']:,.6g}", *own.values())
        )
    return rows


def policy_rows(run: Finished) -> list[tuple[object, ...]]:
    """The options that were given, with files by their names alone."""

    def text(name: str, given: object) -> str:
        if isinstance(given, list):
            return (
                "; ".join(map(str, given))
                if name in _BY_LINK
                else ", ".join(text(name, x) for x in given)
            )
        if isinstance(given, float):
            return f"{given:,.10g}"
        kind, equals, value = str(given).rpartition("=")
        return PureWindowsPath(kind).name + equals + PureWindowsPath(value).name

    return [(name, text(name, given)) for name, given in run.summary.get("policy", {}).items()]


def _change(ratio: float) -> str:
    return f"{round(ratio - 1, 9) + 0.0:+.3%}"
