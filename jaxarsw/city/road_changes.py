"""What a shock does to the roads, and the network that it leaves."""

from collections.abc import Mapping, Sequence
from typing import TypeAlias

import equinox as eqx
import numpy as np
import pandas as pd
from jaxtyping import Array
from numpy.typing import ArrayLike

from ..errors import InputError, first_few
from ..inputs.names import spelt_as
from ..numerics.arrays import Numeric, is_traced, library_for, on_host
from ..transport.traffic.network import Curves, LinkKey, RoadNetwork
from .checks import as_array

# One number, one for each link in the order of the file, or numbers for some links by name.
ByLink: TypeAlias = ArrayLike | Mapping[LinkKey, ArrayLike]
_NEEDED = ("from_id", "to_id", "minutes", "capacity")


class LinkValues(eqx.Module):
    values: Array
    keys: tuple[LinkKey, ...] | None = eqx.field(static=True)

    @classmethod
    def of(cls, given: ByLink | None, name: str) -> "LinkValues | None":
        if given is None:
            return None
        is_named = isinstance(given, Mapping) or isinstance(
            getattr(given, "index", 0), pd.MultiIndex
        )
        named = dict(given) if is_named else None  # type: ignore[arg-type]
        values = as_array(given if named is None else list(named.values()), f"The shock's {name}")
        return cls(values, None if named is None else tuple(named))

    def on(self, network: RoadNetwork, usual: float, name: str, old: int) -> Numeric:
        """For every link, of which the first `old` were there before."""
        values, count = on_host(self.values), len(network.links)
        xp = library_for(values)
        if self.keys is None:
            if values.shape not in ((), (old,), (count,)):
                raise InputError(
                    f"The shock's {name} has shape {values.shape}, but there are {old:,} links."
                )
            which = np.arange(count) if values.ndim else np.zeros(count, int)
        else:
            which = np.full(count, len(self.keys))
            for at, key in enumerate(self.keys):
                which[network.positions(key)] = at
        found = xp.append(values, usual)[np.minimum(which, values.size)]
        if not is_traced(found):
            network.refuse(~np.isfinite(found), f"has a {name} in the shock that is no number")
        return found


class _Table:
    """It is compared by identity, as a static field must be."""

    def __init__(self, frame: pd.DataFrame) -> None:
        self.frame = frame


class RoadChanges(eqx.Module):
    capacity: LinkValues | None
    minutes: LinkValues | None
    toll: LinkValues | None
    closed: tuple[LinkKey, ...] = eqx.field(static=True)
    added: _Table | None = eqx.field(static=True)

    @classmethod
    def of(
        cls,
        capacity: ByLink | None = None,
        minutes: ByLink | None = None,
        toll: ByLink | None = None,
        closed: Sequence[LinkKey] | None = None,
        added: pd.DataFrame | None = None,
    ) -> "RoadChanges":
        if closed is not None and not isinstance(closed, list | set | pd.Index | np.ndarray):
            raise InputError('closed_roads must be a list of links, such as [("8", "6")].')
        table = None if added is None else pd.DataFrame(added).copy()
        if table is not None and not {*_NEEDED} <= {*table} <= {*_NEEDED, "b", "power", "link"}:
            raise InputError(
                f"new_roads has the columns {first_few(table, 9)}. It needs {', '.join(_NEEDED)}, "
                "with a row for each direction, and may have b, power and link."
            )
        names = ("capacity", "road_minutes", "road_toll")
        values = map(LinkValues.of, (capacity, minutes, toll), names)
        keys = () if closed is None else tuple(closed)
        return cls(*values, keys, None if table is None else _Table(table))  # type: ignore[call-arg, arg-type]

    def network(self, old: RoadNetwork) -> RoadNetwork:
        """With any new links at the end."""
        if self.added is None:
            return old
        links = self.added.frame.rename(columns={"minutes": "free_minutes"})
        nodes = pd.unique(old.links[["from_id", "to_id"]].to_numpy().ravel())
        for end in ("from_id", "to_id"):
            links[end] = spelt_as(links[end], nodes)
        # A new junction is one that some new road leaves, and another reaches.
        known = {*nodes, *set(links["from_id"]) & set(links["to_id"])}
        unknown = sorted({*links["from_id"], *links["to_id"]} - known)
        if unknown:
            raise InputError(f"new_roads ends at {first_few(unknown)}, which {old.source} lacks.")
        joined = pd.concat([old.links, _placed(links, old.links).assign(new=True)])
        joined["new"] = joined["new"].notna()
        return RoadNetwork.of(
            joined, old.zones, list(old.no_through), old.source, old.crs, old.zone_nodes
        )

    def curves(self, network: RoadNetwork, old: int) -> tuple[Curves, Numeric | None]:
        """Each link's curve after the shock, and its toll."""
        curves = network.curves
        if self.capacity is not None:
            factor = self.capacity.on(network, 1.0, "capacity", old)
            if not is_traced(factor):
                network.refuse(factor <= 0, "gets a capacity of zero or less. Use closed_roads")
            curves = curves.widened(factor)
        if self.minutes is not None:
            added = self.minutes.on(network, 0.0, "road_minutes", old)
            curves = curves._replace(added_minutes=curves.added_minutes + added)
        is_closed = np.zeros(len(network.links), bool)
        for key in self.closed:
            is_closed[network.positions(key)] = True
        curves = curves._replace(
            fixed_minutes=np.where(is_closed, np.inf, curves.fixed_minutes),
            background=np.where(is_closed, 0, curves.background),
        )
        toll = None if self.toll is None else self.toll.on(network, 0.0, "road_toll", old)
        if not is_traced((curves, toll)):
            network.check(curves)
            if toll is not None:
                network.refuse(np.asarray(toll) < 0, "gets a negative road_toll. Give 0 or more")
        return curves, toll


def _placed(links: pd.DataFrame, old: pd.DataFrame) -> pd.DataFrame:
    """New links, with the coordinates that their ends have in the old ones."""
    if "from_x" not in old:
        return links
    ends = [old[[f"{end}_{name}" for name in ("id", "x", "y")]] for end in ("from", "to")]
    points = (
        pd.concat(each.set_axis(["id", "x", "y"], axis=1) for each in ends).groupby("id").first()
    )
    return links.assign(
        **{
            f"{end}_{axis}": links[f"{end}_id"].map(points[axis])
            for end in ("from", "to")
            for axis in "xy"
        }
    )
