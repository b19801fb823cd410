"""A boom in the centre, or a change in its regulation, under each variant of the model."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ... import model_2010 as earlier
from ...city.data import Shock
from ...city.equilibrium import counterfactual
from ...city.inversion import invert
from ...city.results import Changed
from .setting import OUTCOMES, Findings, Setting, Skipped, require_data, under

_BOOM = "With 5% more productivity in the centre"
_LOCAL_SHARES = {
    "None": (0, 0),
    "At work": (0.2, 0),
    "At home": (0, 0.2),
    "Half and half": (0.1, 0.1),
}


def _central(setting: Setting) -> np.ndarray:
    """The quarter of the blocks that is nearest the centre."""
    if setting.distance_km is None:
        raise Skipped("it needs distance under [experiments], or the blocks' x and y")
    require_data(setting.city, setting.without_spillovers)
    return setting.distance_km <= np.quantile(setting.distance_km, 0.25)


def _boom(setting: Setting) -> Shock:
    return Shock(np.where(_central(setting), 1.05, 1.0))


def _compare(setting: Setting, about: str, cases: Mapping[str, Changed]) -> Findings:
    km, central, rows, profiles = setting.distance_km, _central(setting), {}, {}
    rings = pd.qcut(km, 8, labels=False, duplicates="drop")
    for name, new in cases.items():
        after, before = (each.to_frame()[list(OUTCOMES)] for each in (new, new.baseline))
        inner = after[central].sum() / before[central].sum()
        rows[name] = {"utility_ratio": float(new.ratio("utility"))}
        rows[name] |= {f"central_{outcome}_ratio": ratio for outcome, ratio in inner.items()}
        ratios = after.groupby(rings).mean() / before.groupby(rings).mean()
        profiles[name] = ratios.set_axis(pd.Series(km).groupby(rings).mean())
    table = pd.DataFrame(rows).T.rename_axis("case")
    return Findings(f"{about}\n{table.to_string(float_format='{:.4f}'.format)}", table, profiles)


def elastic_supply(setting: Setting) -> Findings:
    """A central boom when floor space answers its price.

    Spillovers are off, since with them a very elastic city tips.
    """
    boom, base = _boom(setting), setting.base(setting.without_spillovers)
    builders = base.params.mu / (1 - base.params.mu)
    elasticities = {
        "Fixed": 0.0,
        "Elasticity 1": 1.0,
        "As builders would": builders,
        "As builders would, outside the centre": builders * ~_central(setting),
    }
    cases = {
        name: under(name, counterfactual, base, boom, floor_supply_elasticity=elasticity)
        for name, elasticity in elasticities.items()
    }
    return _compare(setting, f"{_BOOM}, and no spillovers", cases)


def regulation(setting: Setting) -> Findings:
    """Lifting or tightening the rules against commercial use in the centre."""
    central, city, about = _central(setting), setting.city, "From the city's own central wedge"
    require_data(city, setting.params)
    if np.all(np.asarray(city.wedge)[central] == 1):
        about = "From an assumed central wedge of 1.2"
        city = city.replace(wedge=np.where(central, 1.2, city.wedge))
    base, wedge = invert(city, setting.params), np.where(central, city.wedge, 1.0)
    factors = {"Lifted": 1 / wedge, "Halved": wedge**-0.5, "Doubled": wedge}
    cases = {name: under(name, counterfactual, base, Shock(wedge=f)) for name, f in factors.items()}
    return _compare(setting, f"{about}, changed in logs", cases)


def nontraded(setting: Setting) -> Findings:
    """A central boom when some spending is on local goods."""
    boom, given = _boom(setting), setting.city
    require_data(given, setting.params)
    jobs, homes = np.asarray(given.workers), np.asarray(given.residents)
    city = given.replace(workers=(jobs * homes.sum() / jobs.sum() + homes) / 2)

    def solved(work: float, home: float) -> Any:
        params = setting.params.replace(nontraded_work=work, nontraded_home=home)
        return counterfactual(invert(city, params), boom)

    cases = {name: under(name, solved, *shares) for name, shares in _LOCAL_SHARES.items()}
    about = (
        f"{_BOOM}, and 20% spent locally.\nGoods bought at home need jobs beside every home, so "
        "half of all jobs are first moved there."
    )
    return _compare(setting, about, cases)


def model_2010(setting: Setting) -> Findings:
    """A central boom in the 2010 model and in the main one.

    Both have production spillovers only, so what differs is how people choose where to live.
    """
    boom, main = _boom(setting), setting.base(setting.params.replace(eta=0.0))
    models: dict[str, Any] = {
        "2010 model": (earlier.counterfactual, earlier.invert(setting.city, main.params)),
        "Main model": (counterfactual, main),
    }
    cases = {
        f"{name}, {closure}": under(f"{name}, {closure}", solve, base, boom, closure)
        for name, (solve, base) in models.items()
        for closure in ("open", "closed")
    }
    return _compare(setting, _BOOM, cases)
