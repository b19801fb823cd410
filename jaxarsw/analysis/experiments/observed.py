"""What the observed periods say, and the tables of effects by distance that show it."""

import operator
import warnings
from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import partial
from itertools import accumulate
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...city.results import Equilibrium
from ...coefficients import regression_table
from ...errors import ConvergenceError, DataNotice, InputError, notice
from ...estimation.conley import CUTOFF
from ...estimation.gmm.results import Estimate
from ...estimation.reduced_form import CELL_KM, CELLS, changes_by_id, difference_in_differences
from .setting import OUTCOMES, Event, Findings, Setting, Skipped, under

_MAIN = "distance"  # what the event's own distance is called beside others
_TITLES = OUTCOMES | {"productivity": "Productivity", "amenity": "Amenities"}
_POOLED = "all"
_SPLIT = {"productivity": "production_fundamentals", "amenity": "residential_fundamentals"}
Pair = tuple[Equilibrium, Equilibrium]  # before and after


class Column(NamedTuple):
    """One regression."""

    terms: pd.DataFrame
    remarks: list[str]


def require_distance(event: Event) -> pd.Series:
    if event.distance is None:
        raise Skipped(f"it needs a distance in the episode {event.name}")
    return event.distance


def compared(
    setting: Setting,
    event: Event,
    cases: Mapping[str, Pair],
    outcomes: Sequence[str] = (*OUTCOMES,),
) -> list[Column]:
    changes = {name: changes_by_id(pair, list(outcomes))[0] for name, pair in cases.items()}
    return [
        column(setting, event, name, change[outcome].rename(outcome))
        for outcome in outcomes
        for name, change in changes.items()
    ]


def column(
    setting: Setting,
    event: Event,
    case: str,
    change: pd.Series,
    distances: pd.DataFrame | None = None,
    fixed_effects: pd.DataFrame | None = None,
    controls: pd.DataFrame | None = None,
) -> Column:
    """The regression of a log change on the event's cells, and on those of further `distances`."""
    distance = require_distance(event).to_frame(_MAIN)
    if distances is not None:
        distance = distance.join(distances, rsuffix=" (further)").dropna()
    cells = {name: _edges(km) for name, km in distance.items()}
    if event.cells is not None:
        cells[_MAIN] = np.asarray(event.cells)
    placed = [city.to_frame() for city in (event.before, event.after) if city.x is not None]
    conley = (
        min(CUTOFF, 125 * np.ptp(distance[_MAIN])) if setting.conley is None else setting.conley
    )
    regress = partial(
        difference_in_differences,
        change,
        distance,
        cells=cells,
        fixed_effects=fixed_effects,
        controls=controls,
    )
    # The notices are the table's footnotes, and would be repeated for every column.
    with warnings.catch_warnings(action="ignore", category=DataNotice):
        found = regress(conley=conley, coordinates=placed[0]) if placed else regress(conley=0)
        clustered = None if event.cluster is None else regress(clusters=event.cluster)
    terms, notes = found.to_frame(), list(found.notes)
    if clustered is not None and event.cluster is not None:
        by_term = clustered.to_frame().set_index("term")["standard_error"]
        terms["clustered_standard_error"] = terms["term"].map(by_term)
        notes += [
            f"Those in square brackets are clustered by {event.cluster.name}, and set no stars."
        ]
        lost = found.samples["blocks"].sum() - clustered.samples["blocks"].sum()
        if lost:
            notes += [f"They leave out {lost:,} blocks that have no cluster."]
    if "distance" in terms:
        is_main = terms.pop("distance") == _MAIN
        terms["term"] = terms["term"].str.removeprefix(f"{_MAIN} ")
        terms.loc[~is_main, ["lower", "upper"]] = np.nan  # the others are only controls
    terms.insert(1, "scenario", case)
    blocks, r_squared = found.samples.iloc[0][["blocks", "r_squared"]]
    terms = terms.assign(observations=int(blocks), r_squared=r_squared, event=event.name)
    remarks = (note.removeprefix(f"{change.name}: ") for note in notes)
    return Column(terms, [remark[0].upper() + remark[1:] for remark in remarks])


def _edges(km: pd.Series) -> np.ndarray:
    """The paper's six cells, or narrower ones in a city that ends before they do."""
    reach = np.ptp(km) / 2
    if reach > CELLS * CELL_KM:
        return np.floor(4 * km.min()) / 4 + CELL_KM * np.arange(CELLS + 1)
    return np.unique(np.floor(100 * (km.min() + np.linspace(0, reach, CELLS + 1))) / 100)


def title_of(event: str, outcome: str) -> str:
    return f"{_TITLES[outcome]}, {event}"


def findings(columns: Sequence[Column], in_one_table: bool = False) -> Findings:
    """Printed as a table for each event and outcome, unless one is asked for."""
    groups: dict[str, list[Column]] = defaultdict(list)
    for each in columns:
        event, outcome = each.terms.iloc[0][["event", "outcome"]]
        groups[_TITLES[outcome] if in_one_table else title_of(event, outcome)].append(each)
    tables = (f"{title}: log change by km\n{_printed(own)}" for title, own in groups.items())
    table = pd.concat(each.terms for each in columns).set_index("outcome")
    return Findings("\n\n".join(tables), table)


def _printed(columns: list[Column]) -> str:
    numbers = [f"({number})" for number in range(1, len(columns) + 1)]
    cells = [each.terms.dropna(subset="lower").set_index("term") for each in columns]
    terms = pd.concat(cells).sort_values(["lower", "upper"]).index.unique()
    foot = {
        "Blocks": [f"{own['observations'].iloc[0]:,}" for own in cells],
        "R-squared": [f"{own['r_squared'].iloc[0]:.3f}" for own in cells],
    }
    lines = regression_table(dict(zip(numbers, cells, strict=True)), terms, foot)
    said: dict[str, list[str]] = defaultdict(list)
    for number, each in zip(numbers, columns, strict=True):
        lines.append(f"{number} {each.terms['scenario'].iloc[0]}")
        for remark in each.remarks:
            said[remark].append(number)
    for remark, where in said.items():
        lines.append(remark if where == numbers else f"In {', '.join(where)}: {remark}")
    return "\n".join(lines)


def _events(setting: Setting) -> list[Event]:
    events = [event for event in setting.events if event.distance is not None]
    if not events:
        raise Skipped("it needs an episode with a distance")
    return events


def reduced_form(setting: Setting) -> Findings:
    """Observed changes by distance, as more and more is controlled for."""
    columns = []
    for event in _events(setting):
        changes = changes_by_id((event.before, event.after), None)[0]
        for outcome in changes:
            for case, regressors in _specifications(event).items():
                try:
                    columns.append(column(setting, event, case, changes[outcome], **regressors))
                except InputError as error:
                    if not regressors:
                        raise
                    notice(f'{event.name}: the column "{case}" is left out. {error}')
    return findings(columns)


def _specifications(event: Event) -> dict[str, dict[str, pd.DataFrame]]:
    """Each adds to the one before."""
    steps: dict[str, dict[str, pd.DataFrame]] = {"Cells alone": {}}
    if event.fixed_effects is not None:
        steps["Adding fixed effects"] = {"fixed_effects": event.fixed_effects}
    if event.distances is not None:
        for count, name in enumerate(event.distances, 1):
            steps[f"Adding cells of {name}"] = {"distances": event.distances.iloc[:, :count]}
    if event.controls is not None:
        steps["Adding controls"] = {"controls": event.controls}
    return dict(zip(steps, accumulate(steps.values(), operator.or_), strict=True))


def fundamentals(setting: Setting) -> Findings:
    """Observed changes in productivity and amenities, split into spillovers and fundamentals."""
    columns, events, params = [], _events(setting), setting.params
    if setting.estimation is not None:  # the table shows how well the moments hold
        params = params.replace(own_block=setting.estimation.arguments.get("own_block", False))
    for event in events:
        pair = [setting.base(params, city) for city in (event.before, event.after)]
        changes = changes_by_id(pair, [*_SPLIT, *_SPLIT.values()])[0]
        for name, own in _SPLIT.items():
            parts = {"In all": changes[name], "Spillovers": changes[name] - changes[own]}
            for case, change in (parts | {"Fundamentals": changes[own]}).items():
                if case != "Spillovers" or change.abs().max() > 0:
                    columns.append(column(setting, event, case, change.rename(name)))
    return findings(columns)


def estimates(setting: Setting) -> Findings:
    """GMM estimates from each episode, and from all together."""
    pooled = under("All episodes", setting.estimate)
    names = list(setting.estimation.episodes) if setting.estimation else []
    fits: dict[str, Estimate] = {}
    for name in names if len(names) > 1 else ():
        try:
            fits[name] = under(f"{name} alone", setting.estimate, name)
        except (InputError, ConvergenceError) as error:
            notice(f"A column of estimates is left out. {error}")
    fits[_POOLED if _POOLED not in fits else "all episodes"] = pooled
    table = pd.concat({name: fit.to_frame() for name, fit in fits.items()}, names=["episodes"])
    shown = {name: fit.to_frame().apply(_with_error, axis=1) for name, fit in fits.items()}
    tests = {name: f"{fit.j_test.p_value:.3f} " for name, fit in fits.items()}
    printed = pd.concat([pd.DataFrame(shown), pd.DataFrame(tests, ["J test, p"])])
    decay = pooled.decay_table()
    report = (
        f"{printed.to_string()}\nStandard errors are in brackets, and ? marks an estimate that a "
        "notice puts in doubt.\n`jaxarsw estimate` adds robust intervals, tests and figures.\n\n"
        f"What is left after so many minutes\n{decay.to_string(float_format='{:.3f}'.format)}"
    )
    return Findings(report, table, more={"decay": decay})


def _with_error(row: pd.Series) -> str:
    error = "" if pd.isna(row["standard_error"]) else f"({row['standard_error']:.4f})"
    mark = "" if row["flag"] in ("", "fixed") else "?"
    return f"{row['estimate']:.4f} {error or 'fixed':>9}{mark:<1}"
