"""Checks of methods on one period, and a made-up rail line."""

import numpy as np
import pandas as pd

from ...city.data import Shock
from ...city.inversion import invert
from ...city.synthetic import with_rail_line
from ...estimation.gravity.districts import district_gravity
from ..decomposition import decompose
from .setting import Findings, Setting, Skipped

NU = 0.07  # as in the supplement
_INVERTED = ["productivity", "amenity", "floor_space"]


def gravity_aggregation(setting: Setting) -> Findings:
    """Gravity between districts, when it holds exactly between blocks."""
    if setting.district is None:
        raise Skipped("it needs districts under [experiments]: a column of the period's blocks")
    check = district_gravity(setting.city, setting.district, nu=NU)
    pairs = check.pairs.assign(log_commuters=np.log(check.pairs["commuters"]))
    within = pairs[["travel_time", "log_commuters"]]
    for _ in range(20):  # one sweep removes both effects only if every pair has commuters
        for end in ("from_id", "to_id"):
            within = within - within.groupby(pairs[end], observed=True).transform("mean")
    return Findings(str(check), check.to_frame().reset_index().assign(true_nu=NU), within)


def simultaneous(setting: Setting) -> Findings:
    """Simultaneous inversion beside the sequential one."""
    one, both = setting.base(), invert(setting.city, setting.params, method="simultaneous")
    first, second = (result.to_frame()[_INVERTED] for result in (one, both))
    table = pd.DataFrame({"largest_gap": np.abs(second / first - 1).max()}).rename_axis("field")
    steps = f"Steps: {one.steps} sequential and {both.steps} simultaneous"
    return Findings(f"{table}\n{steps}", table, (first, second))


def rail_line(setting: Setting) -> Findings:
    """Where the gain from a made-up rail line comes from."""
    if setting.city.x is None:
        raise Skipped("it needs the blocks' x and y")
    parts = decompose(setting.base(), Shock(travel_time=with_rail_line(setting.city)))
    return Findings(str(parts), parts.to_frame().reset_index(), parts.to_frame())
