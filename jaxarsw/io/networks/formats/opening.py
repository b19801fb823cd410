"""Tell the format of a network from its files."""

import os
from dataclasses import replace
from pathlib import Path

from ....errors import InputError, notice
from ...blocks.coordinates import PLACE_COLUMNS
from ...tables.formats import reading
from ...tables.read import Source
from . import gmns, osmnx, tntp
from .link_file import NAMES, LinkFile, open_nodes, open_table

_COLUMNS = (
    *(name for names in NAMES.values() for name in names),
    *(*PLACE_COLUMNS, *gmns.COLUMNS, *osmnx.COLUMNS, *tntp.COLUMNS),
)


def open_lines(source: Source, stations: Source | None) -> LinkFile:
    table, nodes = open_table(source, _COLUMNS), open_nodes(stations)
    is_graph = all(table.find(name) is not None for name in ("u", "v", "osmid"))
    return osmnx.osmnx_file(table, nodes) if is_graph else LinkFile(table, nodes)


def open_roads(source: Source, junctions: Source | None) -> LinkFile:
    if isinstance(source, str | os.PathLike):
        source = _in_folder(Path(source)) if Path(source).is_dir() else source
        name, start = Path(source).name.lower(), _start(Path(source))
        if ".graphml" in name or b"<graphml" in start:
            if junctions is not None:
                raise InputError(f"{source} holds its own nodes. Leave out the junctions.")
            return osmnx.read_graphml(source)
        if name.endswith(".tntp") or b"<NUMBER OF" in start:
            return tntp.read_tntp(source, junctions)
        if osmnx.has_graph_layers(source):
            edges = osmnx.read_graph_layer(source, "edges")
            if osmnx.is_osmnx(edges):
                file = osmnx.osmnx_file(edges, open_nodes(junctions))
                return replace(file, nodes=file.nodes or osmnx.read_graph_layer(source, "nodes"))
    table = open_table(source, _COLUMNS)
    plain = LinkFile(table)
    by_id = plain.find("from") is None and (table.shapes is None or junctions is not None)
    if by_id and table.find("from_node_id") is not None:
        return gmns.gmns_file(table, source, junctions)
    if plain.find("from") is None and table.find("init_node") is not None:
        notice(f"{table.source} has no <FIRST THRU NODE>, so trips may pass through its zones.")
        return tntp.tntp_file(table, open_nodes(junctions))
    if osmnx.is_osmnx(table):
        return osmnx.osmnx_file(table, open_nodes(junctions))
    return LinkFile(table, open_nodes(junctions))


def _start(path: Path) -> bytes:
    if not path.is_file():  # a look into a pipe would use up its start
        return b""
    with reading(path, "file"), path.open("rb") as file:
        return file.read(1024)


def _in_folder(folder: Path) -> Path:
    if links := gmns.beside(folder, "link.csv"):
        return links
    if len(nets := list(filter(tntp.is_net_file, folder.iterdir()))) == 1:
        return nets[0]
    raise InputError(
        f"{folder} is a folder with neither a link.csv of GMNS nor a single _net.tntp. Name the "
        "file of the roads."
    )
