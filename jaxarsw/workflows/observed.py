"""An observed city from its files, with any traffic assigned and any modes read."""

from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from ..advice import with_keys
from ..city.lines import ENDS
from ..errors import InputError
from ..io.blocks.read import Blocks
from ..io.city_file import KEYS, is_city_file, read_city_file
from ..io.observed import CitySources, Observed, Routed
from ..io.pairs.matrix import Progress
from ..io.pairs.minutes import read_travel_times, set_own_times
from ..io.pairs.options import FLOW_OPTIONS
from ..io.settings import check_names
from ..transport.network import silent
from ..transport.traffic.results import Traffic

# No command that reads a city has a flag for these keys of [traffic].
_KEYS_ALONE = (
    *("background", "toll_minutes", "distance_minutes", "lane_capacities", "gap", "max_rounds"),
    *(f"flow_options.{name}" for name in FLOW_OPTIONS),
)


def read_observed(city_file: str | Path | None = None, **keys: object) -> Observed:
    """Read a city with its commuters, wages, floor space, traffic and modes, all aligned by id.

    Args:
        city_file: A TOML file that names the city's files and says how to read them.
        **keys: Any of that file's keys, which override it or stand in for it. They are the
            arguments of `read_city`, and `flows` (a table or matrix of commuters), `flow_options`,
            `flow_weight`, `wages` (a column of the blocks, or one number), `floor_space` (a
            column), `parameters`, and `types`, as in {"low": {"flows": "SE01", "wages": 9000}}.
            With `flows`, the blocks need no workers or residents, and may be absent. `traffic` has
            arguments of `assign`, as in {"roads": "roads.csv", "driving_share": 0.3}, and `modes`
            has each mode's `minutes`, `flows` and `fare`, beside their `nest`. With either, the
            city needs no `minutes`.

    Returns:
        The `city`, `params`, `wages`, `flows` (sparse, with homes in rows), `flow_weight`, `types`,
        `traffic` and `modes`, which its method `invert` uses, and the `floor_space` for
        `model_fit`. What was not named is None.

    Raises:
        InputError: A file, a key or a cell cannot be used.
        ConvergenceError: The traffic does not reach its gap.
    """
    if city_file is not None and not is_city_file(city_file):
        raise InputError(
            "The first argument is a city file, whose name ends in .toml. Give tables by name, as "
            'in blocks="blocks.csv", minutes="minutes.csv".'
        )
    check_names(keys, [name for name in KEYS if name != "format"], "read_observed")
    stated = {} if city_file is None else read_city_file(Path(city_file))
    return load_city(CitySources(stated).changed(keys))


def load_city(sources: CitySources, progress: Progress = None) -> Observed:
    route = partial(travel_of, sources, progress=progress) if sources.travel.what else None
    return sources.load(progress, route)


def travel_of(sources: CitySources, blocks: Blocks, progress: Progress = None) -> Routed:
    """The city's times are those that it names, or else its modes' mean, or else its roads'."""
    keys, travel, times = sources.keys, sources.travel, sources.times
    area, xy = blocks.values.get("area"), (blocks.values.get("x"), blocks.values.get("y"))
    traffic = _traffic(sources, blocks, progress) if travel.traffic else None
    minutes = modes = None
    if traffic is not None and "minutes" not in travel.modes.get(travel.car, keys):
        minutes = np.array(traffic.minutes)
        if times.within_zone == "area":
            set_own_times(minutes, area, traffic.network.source)
    if blocks.riders is not None:
        modes = travel.read_modes(blocks, blocks.riders, minutes, times, progress)
        modes.check(len(blocks.ids), tuple(blocks.ids))
        minutes = None if "minutes" in keys else modes.mean_minutes()
    if minutes is None:
        minutes = read_travel_times(keys["minutes"], blocks.ids, None, times, progress, area, xy)
    if traffic is None:
        return Routed(minutes, None, modes)
    by_car = minutes if modes is None else modes.minutes[modes.names.index(modes.car)]
    _check_slower(by_car, traffic, travel.modes.get(travel.car, keys).get("minutes"))
    return Routed(minutes, traffic, modes, {} if xy[0] is not None else _places(traffic))


def _traffic(sources: CitySources, blocks: Blocks, progress: Progress) -> Traffic:
    from .assign import assign  # only now, since SciPy is slow to import

    keys, travel = sources.keys, sources.travel
    given = {name: value for name, value in travel.traffic.items() if name != "mode"}
    drivers = blocks.flows if blocks.riders is None else blocks.riders[travel.car]
    given = {"trips": drivers, "blocks": pd.DataFrame({"id": blocks.ids})} | given
    if "blocks" in keys:
        given |= {"blocks": sources.files, "crs": keys.get("crs")}
    with with_keys(_KEYS_ALONE):
        return assign(**given, progress=progress or silent)


def _check_slower(minutes: np.ndarray, traffic: Traffic, source: object) -> None:
    """Or a better road could save more time than a trip takes."""
    on_roads = np.asarray(traffic.minutes)
    quicker = np.argwhere(minutes < on_roads * (1 - 1e-6) - 1e-6)
    if len(quicker):
        home, work = quicker[0]
        raise InputError(
            f"{source} has {minutes[home, work]:.6g} minutes from zone {traffic.ids[home]} to zone "
            f"{traffic.ids[work]}, but the roads take {on_roads[home, work]:.6g} in their traffic. "
            "Leave out those minutes, so that the roads' are used."
        )


def _places(traffic: Traffic) -> dict[str, np.ndarray]:
    """For maps of blocks that have no x and y: those of their nodes, if the unit is known."""
    network = traffic.network
    if network.crs is None:
        return {}
    ends = [network.links[[f"{end}_id", *xy]] for end, xy in (("from", ENDS[:2]), ("to", ENDS[2:]))]
    nodes = (
        pd.concat(each.set_axis(["id", "x", "y"], axis=1) for each in ends).groupby("id").first()
    )
    return {
        name: nodes.loc[list(network.zone_nodes or network.zones), name].to_numpy() for name in "xy"
    }
