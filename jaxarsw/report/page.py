"""The report: one HTML file that holds its data, style and script, and asks for nothing else."""

import base64
import hashlib
import json
import math
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from importlib.resources import files
from pathlib import PureWindowsPath
from string import Template
from typing import TYPE_CHECKING

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import to_hex
from matplotlib.ticker import LogLocator

from .._version import __version__
from ..analysis.appraisal.results import notes_of
from ..analysis.fit import ModelFit, titled_cells
from ..analysis.incidence import GAIN, Incidence
from ..io.results.finished import Finished
from ..io.results.incidence import is_detailed
from ..io.results.travel import Travel
from .appraisal import link_variables, shown_tables, strokes
from .canvas import png
from .geometry import DETAIL, Geometry
from .headlines import calibration, headlines, policy_rows, tipping_warning, title, type_rows
from .incidence import maps_by_type, zone_variables
from .maps import (
    MOST_STOPS,
    NO_VALUE,
    ROUND_TICKS,
    TOTAL_LOSS,
    Variable,
    variables,
    widths,
    worth_showing,
)
from .profiles import BAND_NOTE, Centre, axis_label, find_centre, profile
from .travel import travel_maps, travel_tables

if TYPE_CHECKING:
    from geopandas import GeoSeries

FORMAT = 1
_PIXELS_PER_INCH = 80  # at which a figure's text is as large as the page's
_SHADES = 65  # odd, so that no change has a shade of its own
_ACCOUNT_HEADINGS = {
    "percent": "Utility, or rents",
    "percent_of_pay": "Gain over all pay",
    "money": "Gain in money",
    "money_per_person": "For each person",
    "population_percent": "Population",
}


def page(run: Finished, shapes: "GeoSeries | None" = None, centre: str | None = None) -> bytes:
    links = strokes(run) if run.network else None
    geometry = Geometry.of(run.table, shapes, run.summary.get("new_lines"), links)
    middle = find_centre(run.table, geometry, centre)
    shown = worth_showing(variables(run.table))
    entries = [_variable(name, one, middle) for name, one in shown.items()]
    account = run.incidence
    if account is not None:
        entries += [
            _variable(name, one, middle) | {"group": "Who gains"}
            for name, one in zone_variables(account).items()
        ]
    if links is not None and middle is not None and len(geometry.links):
        halfway = middle._replace(
            distances=np.hypot(*(geometry.links.mean(axis=1) - middle.point).T)
        )
        entries += [
            _variable(name, one, halfway) | {"widths": widths(one).round(1).tolist()}
            for name, one in link_variables(run, links).items()
        ]
    data = {
        "format": FORMAT,
        "ids": [str(name) for name in run.table.index],
        "names": list(run.table.get("name", ())),
        "map": _map(geometry if middle else _tiles(len(run.table)), middle),
        "axis": axis_label(middle),
        "noValue": to_hex(NO_VALUE),
        "palettes": {name: _palette(name) for name in {str(one["palette"]) for one in entries}},
        "variables": entries,
        "first": GAIN if account and is_detailed(account) and not run.network else None,
        "linkNames": [] if links is None else list(links["name"]),
    }
    script = "\n".join(map(_asset, ("map.js", "chart.js", "report.js")))
    summary = run.summary
    tolerance = summary.get("tolerance")
    limit = f"{tolerance:g}" if isinstance(tolerance, float) else "not recorded"
    solves = [(name, f"{steps:,}", f"{gap:.1e}", limit) for name, steps, gap in run.solves]
    # Only the names of files: a report is passed on, and folders are the user's own business.
    inputs = [(k, PureWindowsPath(str(v)).name) for k, v in summary.get("inputs", {}).items()]
    notices = [str(line) for line in summary.get("notices", ())]
    for path in sorted(map(str, summary.get("inputs", {}).values()), key=len, reverse=True):
        notices = [line.replace(path, PureWindowsPath(path).name) for line in notices]
    banner = ""
    warning = tipping_warning(run)
    if warning:
        heading, message = map(escape, warning)
        banner = f'<div id="tipping" role="alert"><h2>{heading}</h2><p>{message}</p></div>'
        notices = [line for line in notices if line != warning[1]]
    parts = {
        "title": escape(title(run)),
        "headlines": "".join(
            f"<div><dt>{escape(name)}</dt><dd>{escape(text)}</dd></div>"
            for name, text in headlines(run)
        ),
        "tipping": banner,
        "incidence": "" if account is None else _incidence(account),
        "by_type": _by_type(account, geometry) if account and len(account.types) > 1 else "",
        "assumptions": _titled({"Types of worker": type_rows(run), "Policy": policy_rows(run)}),
        "fit": "" if run.fit is None else _fit(run.fit),
        "network": _network(run) if len(run.network.get("links", ())) else "",
        "travel": _travel(run.travel) if run.travel and run.travel.tables else "",
        "map_note": _map_note(geometry),
        "chart_title": "By distance" if middle else "By rank",
        "chart_note": BAND_NOTE if middle else "",
        "solves": _rows(solves),
        "parameters": _rows(calibration(run)),
        "inputs": _rows([*inputs, ("report by", f"jaxarsw {__version__}")]),
        "notices": "".join(f"<li>{escape(line)}</li>" for line in notices),
        # Without "<", no id can end the element that holds it.
        "data": json.dumps(data, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c"),
        "style": _asset("report.css"),
        "script": script,
        "script_hash": base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    }
    return Template(_asset("report.html")).substitute(parts).encode(errors="replace")


def _asset(name: str) -> str:
    return files("jaxarsw.report").joinpath("web", name).read_text(encoding="utf-8")


def _rows(rows: Iterable[Sequence[object]]) -> str:
    def cell(value: object) -> str:
        return escape(f"{value:.6g}" if isinstance(value, float) else str(value))

    return "".join(
        f"<tr><th>{cell(name)}</th>{''.join(f'<td>{cell(value)}</td>' for value in values)}</tr>"
        for name, *values in rows
    )


def _fit(fit: ModelFit) -> str:
    heading, cells = titled_cells(fit)
    header = ("", *(name.capitalize() for name in cells))
    note = "The fitted model knows only workers, residents and travel times."
    if "observed" not in cells:
        note += " To compare it with data, run it again with --flows or --wages."
    else:
        note += " Correlations are of logs. Points on the line fit exactly."
    figure = fit.plot()
    parts = {
        "width": round(_PIXELS_PER_INCH * figure.get_figwidth()),
        "heading": escape(heading),
        "rows": _rows([header, *cells.itertuples()]),
        "note": note,
        "picture": base64.b64encode(png(figure)).decode(),
    }
    return Template(_asset("fit.html")).substitute(parts)


def _titled(tables: Mapping[str, Sequence[Sequence[object]]]) -> str:
    return "".join(
        f"<div><h2>{heading}</h2><table>{_rows(rows)}</table></div>"
        for heading, rows in tables.items()
        if rows
    )


def _incidence(account: Incidence) -> str:
    heading, cells, notes = account.printed()
    header = ("", *(_ACCOUNT_HEADINGS.get(name, name) for name in cells))
    parts = {
        "heading": escape(heading),
        "rows": _rows([header, *cells.itertuples()]),
        "notes": "".join(f"<li>{escape(line)}</li>" for line in notes),
    }
    return Template(_asset("incidence.html")).substitute(parts)


def _by_type(account: Incidence, geometry: Geometry) -> str:
    """The types' maps side by side, on one scale."""
    if not geometry.placed.any():
        return ""
    picture = base64.b64encode(png(maps_by_type(account, geometry))).decode()
    about = "Maps of each type's gains, and of the change in its share of residents"
    return (
        f'<figure id="by-type"><img alt="{about}" src="data:image/png;base64,{picture}"></figure>'
    )


def _network(run: Finished) -> str:
    tables = _titled(shown_tables(run))
    first, *others = notes_of(run.summary, run.network)
    minute = "That is a minute of a ride, of the walk to or from a station, or of a headway."
    note = " ".join(
        [first, *[minute] * ("lines" in run.network), "The map adds up both directions.", *others]
    )
    return f'<section id="network">{tables}<p class="note">{escape(note)}</p></section>'


def _travel(travel: Travel) -> str:
    maps = ""
    for about, figure in travel_maps(travel).items():
        picture = base64.b64encode(png(figure)).decode()
        maps += f'<figure><img alt="{about}" src="data:image/png;base64,{picture}"></figure>'
    note = "Transit does not get crowded." * ("riders" in travel.tables)
    tables = _titled(travel_tables(travel))
    return f'<section id="travel">{tables}<p class="note">{note}</p>{maps}</section>'


def _map_note(geometry: Geometry) -> str:
    if not geometry.placed.any():
        return "Not a map: the blocks have no coordinates, so they are in the file's order."
    absent = int((~geometry.placed).sum())
    note = f" {absent:,} blocks have no place, and are not on the map." if absent else ""
    new = " New lines are black." * bool(len(geometry.lines))
    return f"The cross is the centre.{new} Drag to move, and scroll to zoom.{note}"


def _tiles(count: int) -> Geometry:
    row, column = np.divmod(np.arange(count), math.ceil(count**0.5))
    points = np.column_stack([column, -row]).astype(float)
    square = 0.46 * np.array([[-1, -1], [1, -1], [1, 1], [-1, 1], [-1, -1]])
    return Geometry(points, [[point + square] for point in points])


def _map(geometry: Geometry, centre: Centre | None) -> dict[str, object]:
    """Whole numbers from the upper left corner. A ring is its first point, and then steps."""
    (left, bottom), (right, top) = geometry.bounds
    unit = DETAIL * max(right - left, top - bottom)

    def whole(points: np.ndarray) -> np.ndarray:
        return np.rint((points - [left, top]) * [1, -1] / unit).astype(int)

    def steps(ring: np.ndarray) -> list[int]:
        return np.diff(whole(ring[:-1]), axis=0, prepend=0).ravel().tolist()

    points = whole(np.nan_to_num(geometry.points, nan=0)).tolist()
    return {
        "size": whole(np.array([right, bottom])).tolist(),
        "km": unit if centre else None,
        "centre": whole(centre.point).tolist() if centre else None,
        "radius": geometry.radius / unit,
        "points": [p if known else None for p, known in zip(points, geometry.placed, strict=True)],
        "rings": [[steps(ring) for ring in rings] for rings in geometry.rings],
        "lines": whole(geometry.lines).reshape(-1, 4).tolist(),
        "links": whole(geometry.links).reshape(-1, 4).tolist(),
        "showStops": len(geometry.lines) < MOST_STOPS,
    }


def _palette(name: str) -> list[str]:
    return [to_hex(colour) for colour in colormaps[name](np.linspace(0, 1, _SHADES))]


def _variable(name: str, variable: Variable, centre: Centre | None) -> dict[str, object]:
    scale, values = variable.scale(), variable.values
    shares = np.ma.asarray(scale(np.ma.masked_invalid(values)))
    shades = np.rint(shares.clip(0, 1) * (_SHADES - 1)).filled(-1)
    return {
        "name": name,
        "label": variable.label,
        "isChange": variable.is_change,
        "unit": "%" * variable.text(1.0).endswith("%"),
        "palette": variable.colours,
        "values": [float(f"{x:.6g}") if math.isfinite(x) else None for x in values.tolist()],
        # One character a block: "0" for no value, and on from there.
        "shades": (shades + 1 + ord("0")).astype(np.uint8).tobytes().decode(),
        "legend": [[float(scale(mark)), variable.text(mark)] for mark in variable.marks()],
        "chart": _chart(variable, centre),
    }


def _chart(variable: Variable, centre: Centre | None) -> dict[str, object] | None:
    line = profile(variable.values, centre)
    if line.empty:
        return None
    low, high = line["lower"].min(), line["upper"].max()
    is_log = variable.needs_log_axis(line)
    if is_log:
        ticks = np.asarray(LogLocator(numticks=7).tick_values(low, high))
        ticks = ticks[(ticks >= ticks[ticks <= low].max()) & (ticks <= ticks[ticks >= high].min())]
    else:
        low, high = (min(low, 0), max(high, 0)) if variable.is_change else (low, high)
        margin = 1e-4 * (1 if variable.is_change else abs(high) or 1) * np.isclose(low, high)
        ticks = np.asarray(ROUND_TICKS.tick_values(low - margin, high + margin))
        ticks = np.unique(ticks.clip(TOTAL_LOSS)) if variable.is_change else ticks
    return {
        "isLog": is_log,
        "rows": line.to_numpy().tolist(),
        "across": [[at, f"{at:g}"] for at in ROUND_TICKS.tick_values(0, line["at"].max() or 1)],
        "up": [[tick, variable.text(tick)] for tick in ticks],
    }
