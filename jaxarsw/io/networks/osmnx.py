"""The edges and nodes that OSMnx saves, as layers or as GraphML."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from xml.etree.ElementTree import Element, iterparse

import numpy as np
import pandas as pd

from ...errors import InputError
from ...inputs.labels import plain_index
from ..tables.formats import format_of, need, reading
from ..tables.frames import frame_table, typed_table
from ..tables.gis import MAX_FEATURES, read_layer
from ..tables.table import Table
from ..tables.text import FilePath, open_unpacked
from .link_file import LinkFile, first_of, read_words

_ENDS = {"from": ("u",), "to": ("v",)}
_KEPT = {
    "node": ("x", "y", "lon", "lat"),
    "edge": (
        *("from", "to", "osmid", "highway", "oneway", "length", "geometry"),
        *("minutes", "travel_time", "speed", "speed_kph"),
        *("lanes", "capacity", "b", "power", "background"),
    ),
}


def is_osmnx(table: Table) -> bool:
    def has(*names: str) -> bool:
        return all(table.find(name) is not None for name in names)

    return has("u", "v", "key") or has("osmid") or has("speed_kph", "travel_time")


def osmnx_file(table: Table, nodes: Table | None) -> LinkFile:
    """A graph that was saved undirected has the true direction in from, to and oneway.

    One that was saved directed lists both directions of a street, and says that neither is one-way.
    """
    names = {
        "minutes": first_of(table, "minutes", "travel_time"),
        "speed": first_of(table, "speed", "kmh", "speed_kph"),
        "link": ("osmid",),
    }
    units = {"minutes": 1 / 60} if names["minutes"] == ("travel_time",) else {}
    file = LinkFile(table, nodes, "OSMnx", names, units)
    if file.find("from") is None and table.find("u") is not None:
        file = replace(file, names=names | _ENDS, direction=np.ones(len(table.rows), int))
    return file


def has_graph_layers(path: FilePath) -> bool:
    if format_of(path) != "geopackage":
        return False
    pyogrio = need("pyogrio", path)
    with reading(path, "GIS layer"):
        layers = {name for name, _ in pyogrio.list_layers(Path(path).absolute())}
    return {"nodes", "edges"} <= layers


def read_graph_layer(path: FilePath, layer: str) -> Table:
    return frame_table(read_layer(path, layer), f"{path}, layer {layer}")


def with_drawn_nodes(file: LinkFile) -> LinkFile:
    """OSMnx draws each edge from its first node to its last, so the edges alone will do."""
    table, shapely = file.table, need("shapely", file.table.source)
    shapes = table.shapes.to_numpy()
    bad = table.rows[(shapely.get_type_id(shapes) != 1) | shapely.is_empty(shapes)]
    if len(bad):
        raise InputError(f"{table.source}, row {bad[0]} is not a single line. Give the junctions.")
    ids = pd.concat([read_words(table, *file.spellings(end)) for end in ("from", "to")])
    dots = np.concatenate([shapely.get_point(shapes, side) for side in (0, -1)])
    first = ~plain_index(ids).duplicated()
    nodes = typed_table(table.source, ["id"], [ids[first]])
    drawn = need("geopandas", table.source).GeoSeries(dots[first], crs=table.shapes.crs)
    return replace(file, nodes=replace(nodes, shapes=drawn, rows=np.tile(table.rows, 2)[first]))


def read_graphml(path: FilePath) -> LinkFile:
    """Rows are the edges, and the nodes, in the order of the file.

    It is streamed, since NetworkX would take some 25 times its size in memory.
    """
    columns: dict[str, dict[str, list[str]]] = {kind: defaultdict(list) for kind in _KEPT}
    keys: dict[str, tuple[str, str, str]] = {}  # what each is for, its name and its default
    about: dict[str, str] = {}
    with reading(path, "GraphML file"):
        for tag, element in _elements(path):
            if tag == "key":
                default = "".join(child.text or "" for child in element if _tag(child) == "default")
                name = element.get("attr.name", "")
                keys[element.attrib["id"]] = element.get("for", "all"), name, default
                continue
            if tag == "graph":
                about |= element.attrib
                continue
            if tag == "data":
                about[keys[element.attrib["key"]][1]] = element.text or ""
                continue
            data = {child.get("key"): child.text or "" for child in element}
            values = {"id": element.get("id", "")} if tag == "node" else _ends(element, about)
            for key, (kind, name, default) in keys.items():
                if kind in (tag, "all") and name in _KEPT[tag]:
                    values[name] = data.get(key, values.get(name) or default)
            for name, value in values.items():
                columns[tag][name].append(value)
            if len(columns["edge"]["u"]) > MAX_FEATURES:
                raise InputError(f"{path} has over {MAX_FEATURES:,} edges, which is the limit.")
    nodes, edges = (frame_table(pd.DataFrame(columns[kind]), f"{path}, {kind}s") for kind in _KEPT)
    file = osmnx_file(edges, nodes)
    if edges.find("from") is None:
        direction = (read_words(edges, "directed") == "true").to_numpy(int)
        file = replace(file, direction=direction)
    elif (read_words(edges, "directed") == "true").all():  # from and to are left over
        file = replace(file, names={**file.names, **_ENDS}, direction=np.ones(len(edges.rows), int))
    return replace(file, crs=about.get("crs"))


def _ends(edge: Element, graph: dict[str, str]) -> dict[str, str]:
    directed = edge.get("directed", str(graph.get("edgedefault") != "undirected").lower())
    return {"u": edge.get("source", ""), "v": edge.get("target", ""), "directed": directed}


def _elements(path: FilePath) -> Iterator[tuple[str, Element]]:
    """The graph as it opens, and its keys, data, nodes and edges, each forgotten once read."""
    with open_unpacked(path) as (file, _):
        graph, depth = Element("graph"), 0
        for event, element in iterparse(file, ("start", "end")):
            depth += 1 if event == "start" else -1
            if event == "start":
                if depth == 2 and _tag(element) == "graph":
                    graph = element
                    yield "graph", graph
            elif depth == 1 and _tag(element) == "key":
                yield "key", element
            elif depth == 2 and _tag(element) in ("node", "edge", "data"):
                yield _tag(element), element
                del graph[:]


def _tag(element: Element) -> str:
    return element.tag.rpartition("}")[2]
