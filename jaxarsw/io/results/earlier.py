"""The files in a folder from a release that kept no checksums. Their names and dates must tell."""

from pathlib import Path
from typing import Any

_FIT = "blocks.csv fit.csv fit_points.csv"
_APPRAISAL = "blocks.csv links.csv stations.csv lines.csv modes.csv uplift.csv map.png network.gpkg"
_LAND_USE = (
    "periods.csv regions.csv periods.png regions.png cross_section.csv elasticities.csv "
    "moments.csv starts.csv"
)
_MONTE_CARLO = ("replications.csv", "statistics.csv", "histograms.png", "coverage.png")
# What the commands of those releases could write. It does not follow today's commands.
_WROTE = {
    "appraise": _APPRAISAL,
    "convert-prices": "prices.csv",
    "counterfactual": _FIT,
    "decompose": "decomposition.csv",
    "demo": "blocks.csv map.png",
    "design": f"line.csv {_APPRAISAL}",
    "estimate": (
        "estimates.csv intervals.csv robust_intervals.csv tests.csv moments.csv weights.csv "
        "decay.csv identification.csv correlogram.csv profiles.png contours.png residuals.png "
        "correlogram.png estimates.tex params.toml"
    ),
    "estimates": "estimates.csv estimates.txt estimates.png decay.csv",
    "grid": "blocks.csv shares.csv",
    "invert": _FIT,
    "landuse estimate": _LAND_USE,
    "landuse france": _LAND_USE,
    "landuse illustration": _LAND_USE,
    "landuse prepare": "series.csv cities.csv prepared.png",
    "lodes": "blocks.csv flows.csv",
    "migration estimate": (
        "costs.csv regions.csv by_distance.csv port_regressions.csv fit.png opening.png"
    ),
    "migration simulate": (
        "regions.csv distances.csv sectors.csv trade.csv migrants.csv wages.csv truth.csv"
    ),
    "model-2010 counterfactual": "blocks.csv",
    "model-2010 estimate": "changes.csv",
    "model-2010 invert": "blocks.csv",
    "montecarlo": " ".join(f"{name} violation_{name}" for name in _MONTE_CARLO),
    "no_cars": "no_cars.csv no_cars.txt no_cars.png transport_technology.csv",
    "prices": "prices.csv effects.csv",
    "scenarios": "scenarios.csv scenarios_blocks.csv scenarios.png",
    "sensitivity": (
        "sensitivity.png by_parameter.csv by_shock.csv by_data.csv floor_space.csv outcomes.csv "
        "links.csv intervals.csv"
    ),
    "spread": "spread.csv",
    "stability": "equilibria.csv equilibria_blocks.csv mode.csv",
    "trade calibrate": "technology.csv coefficients.csv technology.png convergence.csv",
    "trade counterfactual": "countries.csv sectors.csv flows.csv periods.csv changes.png",
    "trade gravity": "coefficients.csv pairs.csv gravity.png",
    "trade simulate": "flows.csv countries.csv sectors.csv inputs.csv truth.csv",
}
# A run's files were written just before its summary, and a copy gives them new dates in any order.
_SECONDS_BEFORE, _SECONDS_AFTER, _BYTES_PER_SECOND = 60, 0.2, 2e7


def unchanged_files(path: Path, summary: dict[str, Any]) -> list[str]:
    """Those beside this summary that its command writes, and that bear its date."""
    files = (path.with_name(name) for name in _names(summary))
    found = {file.name: file.stat() for file in files if file.is_file()}
    date, span = path.stat().st_mtime, sum(f.st_size for f in found.values()) / _BYTES_PER_SECOND
    return [
        name
        for name, about in found.items()
        if -_SECONDS_BEFORE - span <= about.st_mtime - date <= _SECONDS_AFTER + span
    ]


def _names(summary: dict[str, Any]) -> list[str]:
    command = summary["command"]
    if command != "traveltimes":
        of_experiment = f"{command}.csv {command}.txt {command}.png"
        return _WROTE.get(command, of_experiment).split()
    if "wrote" in summary:
        return summary["wrote"]
    given = summary["inputs"].keys()
    is_own = given >= {"minutes", "new_lines"} and not given & {"roads", "car_minutes"}
    stems = ["minutes"] * (not is_own) + ["new_minutes"] * ("new_lines" in given)
    matrices = [stem + suffix for stem in stems for suffix in (".csv", ".parquet")]
    return matrices + ["districts.csv"] * ("car_shares" in given)
