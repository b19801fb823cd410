"""What the observed periods say: reduced forms, estimates, and changes in fundamentals."""

from typing import Any

import pandas as pd

from ...errors import ConvergenceError, InputError, notice
from ...estimation.gmm.results import Estimate
from ...estimation.reduced_form import changes_by_id
from .effects import column, findings
from .setting import Event, Findings, Setting, Skipped, under

_POOLED = "all"
_SPLIT = {"productivity": "production_fundamentals", "amenity": "residential_fundamentals"}


def _events(setting: Setting) -> list[Event]:
    if not (events := [event for event in setting.events if event.distance is not None]):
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


def _specifications(event: Event) -> dict[str, dict[str, Any]]:
    """Each adds to the one before."""
    steps: dict[str, dict[str, Any]] = {"Cells alone": {}}
    if event.fixed_effects is not None:
        steps["Adding fixed effects"] = {"fixed_effects": event.fixed_effects}
    if event.distances is not None:
        for count, name in enumerate(event.distances, 1):
            steps[f"Adding cells of {name}"] = {"distances": event.distances.iloc[:, :count]}
    if event.controls is not None:
        steps["Adding controls"] = {"controls": event.controls}
    so_far: dict[str, Any] = {}
    return {name: (so_far := so_far | step) for name, step in steps.items()}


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
    shown = {name: fit.to_frame().apply(_figures, axis=1) for name, fit in fits.items()}
    tests = {name: f"{fit.j_test.p_value:.3f} " for name, fit in fits.items()}
    printed = pd.concat([pd.DataFrame(shown), pd.DataFrame(tests, ["J test, p"])])
    decay = pooled.decay_table()
    report = (
        f"{printed.to_string()}\nStandard errors are in brackets, and ? marks an estimate that a "
        "notice puts in doubt.\n`jaxarsw estimate` adds robust intervals, tests and figures.\n\n"
        f"What is left after so many minutes\n{decay.to_string(float_format='{:.3f}'.format)}"
    )
    return Findings(report, table, more={"decay": decay})


def _figures(row: pd.Series) -> str:
    error = "" if pd.isna(row["standard_error"]) else f"({row['standard_error']:.4f})"
    mark = "" if row["flag"] in ("", "fixed") else "?"
    return f"{row['estimate']:.4f} {error or 'fixed':>9}{mark:<1}"
