"""Values on real networks, beside finite differences."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from two_lines import baseline, slope

import jaxarsw as arsw

pytestmark = [pytest.mark.slow, pytest.mark.notices("no column floor_price")]


def check_the_best_link(base, times, part="today"):
    result = arsw.appraise(base, times)
    best, network = result.links.nlargest(1, "value").iloc[0], getattr(times.routes, part)
    ends = np.hstack([network.points[network.links[end]] for end in ("start", "end")])
    chosen = np.isclose(ends, best["from_x":"to_y"].astype(float), 0, 0.01).all(axis=1)
    chosen &= network.links["line"] == best["line"]

    def minutes_at(saved):
        links = network.links.assign(minutes=network.links["minutes"] - saved * chosen)
        routes = replace(times.routes, **{part: replace(network, links=links)})
        return routes.before() if part == "today" else routes.after(times.minutes)

    assert best["value"] == pytest.approx(slope(base, minutes_at, step=1e-5), rel=1e-4)
    return result


@pytest.mark.notices("taken from the flows", "too quick for transit")
def test_a_line_on_chicagos_matrix_with_its_commuters_and_wages(data):
    files = {name: data / f"chicago/{name}.csv" for name in ("blocks", "minutes", "flows")}
    seen = arsw.read_observed(**files, wages="observed_wage")
    params = arsw.Params(nu=0.04, lambda_=0, eta=0)
    base = arsw.invert(seen.city, params, seen.wages, seen.flows, flow_weight=1)
    line = pd.DataFrame({"x": 448_000, "y": np.linspace(4_613_000, 4_637_000, 8), "speed": 45})
    times = arsw.travel_times(seen.city, minutes=files["minutes"], new_lines=line)
    gain = check_the_best_link(base, times, "added").gain
    assert gain["utility_money"] > 0 and gain["at_fixed_commuters"] > 0


@pytest.fixture
def hexagons(data):
    columns = {"workers": "jobs", "residents": "population"}
    return arsw.read_city(data / "sao_paulo/spo_hexgrid.csv", np.ones((323, 323)), columns=columns)


@pytest.mark.notices(
    "array has no ids",
    "converted to x and y",
    "distances are measured",
    "median time is",
    "no (residents|workers) in",
    "no column area",
    "outside the blocks' bounds",
    "rides and waits are those",
    "workers are rescaled",
)
def test_sao_paulos_timetable(data, hexagons):
    folder = data / "sao_paulo"
    times = arsw.travel_times(folder / "spo_hexgrid.csv", gtfs=folder / "spo.zip")
    check_the_best_link(baseline(hexagons, times), times)


@pytest.mark.notices(
    "array has no ids",
    "converted to x and y",
    "median time is",
    "no (residents|workers) in",
    "no column area",
    "to close gaps",
    "workers are rescaled",
)
def test_berlins_subway(data, hexagons):
    blocks = pd.read_csv(data / "berlin/blocks.csv").query("cbd_km < 4").sample(323, random_state=0)
    lines, stops = (data / f"berlin_ubahn/UBahn2020_{name}_ll.shp" for name in ("lines", "stops"))
    times = arsw.travel_times(blocks, lines=lines, stations=stops, crs="EPSG:3068")
    # Berlin's people are not in the data, so these stand in for them.
    city = hexagons.replace(ids=times.ids, x=blocks["x"], y=blocks["y"])
    check_the_best_link(baseline(city, times), times)
