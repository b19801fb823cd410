"""What is stored of traffic. Its bushes are not, so the next solve on those roads starts cold."""

from typing import Any

import numpy as np
import pandas as pd

from ...transport.traffic.network import Curves, RoadNetwork
from ...transport.traffic.results import Solved, Traffic
from ..tables.formats import need
from .archive import Stored, Unknown, array, refuse_unknown
from .tagged import decode, encode

_NETWORK = ("links", "zones", "no_through", "source", "crs", "zone_nodes")
_FIELDS = ("minutes", "trips", "flow", "curves", "road_toll", "gap", "rounds", "network")
TRAFFIC_FIELDS = ("traffic_before", "traffic")  # of a city's result


def stored_traffic(traffic: Traffic, known: RoadNetwork | None = None) -> Stored:
    """A network that is `known` is stored elsewhere in the file."""
    arrays = {name: getattr(traffic, name) for name in ("minutes", "trips", "flow", "road_toll")}
    stored: Stored = {name: np.asarray(x) for name, x in arrays.items() if x is not None}
    stored["curves"] = {name: np.asarray(x) for name, x in traffic.curves._asdict().items()}
    stored |= {"gap": float(traffic.gap), "rounds": int(traffic.solved.rounds)}
    if traffic.network is not known:
        network = {name: getattr(traffic.network, name) for name in _NETWORK}
        network["no_through"] = sorted(traffic.network.no_through)
        stored["network"] = {name: encode(x, _stored_shape) for name, x in network.items()}
    return stored


def read_traffic(stored: Stored, known: RoadNetwork | None = None) -> Traffic:
    refuse_unknown(stored, _FIELDS)
    network = known if known and "network" not in stored else _read_network(stored["network"])
    zones, links = len(network.zones), len(network.links)
    refuse_unknown(stored["curves"], Curves._fields)
    curves = Curves(*(array(stored["curves"], name, links) for name in Curves._fields))
    network.check(curves)
    return Traffic(
        array(stored, "minutes", zones, zones),
        array(stored, "trips", zones, zones),
        array(stored, "flow", links),
        curves,
        network,
        Solved(float(stored["gap"]), int(stored["rounds"])),
        array(stored, "road_toll", links) if "road_toll" in stored else None,
    )


def stored_city_traffic(result: object) -> Stored:
    stored, known = {}, None
    for name in TRAFFIC_FIELDS:
        traffic = getattr(result, name, None)
        if traffic is not None:
            stored[name], known = stored_traffic(traffic, known), traffic.network
    return stored


def read_city_traffic(content: Stored, size: int) -> dict[str, Traffic]:
    found, known = {}, None
    for name in filter(content.__contains__, TRAFFIC_FIELDS):
        found[name] = read_traffic(content[name], known)
        known = found[name].network
        if len(known.zones) != size:
            raise ValueError(f"{name} has {len(known.zones):,} zones, for {size:,} blocks")
    return found


def _stored_shape(shape: Any) -> Stored:
    return {"type": "shape", "wkb": shape.wkb_hex}


def _read_network(stored: Stored) -> RoadNetwork:
    refuse_unknown(stored, _NETWORK)
    links, zones, closed, source, crs, nodes = (decode(stored[name], _shape) for name in _NETWORK)
    if not isinstance(links, pd.DataFrame) or not isinstance(crs, str | None):
        raise ValueError("the roads are unreadable")
    # The solver trusts that each zone has a node of its own, and checks no index.
    if not len(set(nodes or zones)) == len(nodes or zones) == len(zones):
        raise ValueError("the zones do not have a node each")
    return RoadNetwork.of(links, zones, closed, str(source), crs, nodes)


def _shape(stored: Stored) -> Any:
    if stored["type"] != "shape":
        raise Unknown(f"a value of the type {stored['type']!r}")
    return need("shapely", "A result with the shapes of roads").from_wkb(
        str(stored["wkb"]), on_invalid="ignore"
    )
