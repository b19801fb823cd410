"""Blocks moved onto square and hexagonal cells."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st

import jaxarsw as arsw
from jaxarsw.cli.main import main

TOTALS = ["workers", "residents", "area"]
BOXES = gpd.GeoDataFrame(
    {"id": ["a", "b"], "floor_price": [10, 20], "workers": [40, 0], "residents": [0, 30]},
    geometry=[shapely.box(250, 0, 1250, 1000), shapely.box(1250, 0, 2000, 1000)],
)


def random_blocks(seed):
    rng = np.random.default_rng(seed)
    blocks = pd.DataFrame(rng.uniform(1, 100, (20, 4)), columns=["floor_price", *TOTALS])
    return blocks.assign(id=range(20), x=rng.normal(0, 2000, 20), y=rng.normal(0, 2000, 20))


def test_polygons_are_split_by_area():
    cells = arsw.to_grid(BOXES, 1000)
    assert list(cells.index) == ["c0r0", "c1r0"]
    np.testing.assert_allclose(
        cells[["floor_price", *TOTALS, "x", "y"]],
        [[10, 30, 0, 750_000, 500, 500], [17.5, 10, 30, 1_000_000, 1500, 500]],
    )


@given(st.integers(0, 10**6), st.sampled_from(["square", "hexagon"]), st.booleans())
def test_totals_and_the_mean_price_are_kept(seed, shape, drawn):
    blocks = random_blocks(seed)
    if drawn:
        discs = shapely.buffer(shapely.points(blocks.x, blocks.y), 10 * blocks.workers, quad_segs=2)
        blocks = gpd.GeoDataFrame(blocks, geometry=discs)
    cells = arsw.to_grid(blocks, 900, shape)
    np.testing.assert_allclose(cells[TOTALS].sum(), blocks[TOTALS].sum(), rtol=1e-12)
    before, after = (t.floor_price @ (t.workers + t.residents) for t in (blocks, cells))
    assert after == pytest.approx(before, rel=1e-12)


@given(st.integers(0, 10**6))
def test_a_point_goes_to_the_nearest_hexagon(seed):
    blocks = random_blocks(seed)
    lattice = 900 * np.add.outer(np.arange(-30, 30), np.arange(-30, 30) * np.exp(1j * np.pi / 3))
    gaps = np.abs(np.subtract.outer((blocks.x + 1j * blocks.y).to_numpy(), lattice.ravel()))
    nearest = lattice.ravel()[gaps.argmin(axis=1)]
    cells = arsw.to_grid(blocks, 900, "hexagon")
    expected = [blocks.workers[np.isclose(nearest, at)].sum() for at in cells.x + 1j * cells.y]
    np.testing.assert_allclose(cells.workers, expected)


def test_hexagons_inside_a_polygon_have_their_full_area():
    cells = arsw.to_grid(BOXES, 100, "hexagon")
    inside = cells.x.between(310, 1940) & cells.y.between(60, 940)
    np.testing.assert_allclose(cells.area[inside], 100**2 * np.sqrt(3) / 2)


@pytest.mark.notices("have no floor_price")
def test_empty_blocks_are_weighted_by_area_and_a_missing_price_by_nothing():
    blocks = pd.DataFrame({"id": list("abcd"), "x": [300, 400, 500, 1500], "y": 300, "workers": 0})
    blocks = blocks.assign(area=[1, 3, 5, 1], floor_price=[4, 8, 0, None], shops=[1, 2, 3, 4])
    cells = arsw.to_grid(blocks, 1000, totals=["shops"])
    np.testing.assert_allclose(cells[["floor_price", "shops"]], [[7, 6], [np.nan, 4]])


@pytest.mark.parametrize(
    ("blocks", "options", "message"),
    [
        (BOXES, {"size": 0.5}, "in metres"),
        (BOXES, {"size": 1, "shape": "hexagon"}, "larger size"),
        (BOXES, {"size": 500, "shape": "round"}, "square or hexagon"),
        (BOXES, {"size": 500, "totals": ["shops"]}, "no column shops"),
        (BOXES, {"size": 500, "means": ["workers"]}, "both a total and a mean"),
        (BOXES.assign(id=["a", "Total"]), {"size": 500}, "a sum, not a block"),
        (BOXES.assign(workers=[1, None]), {"size": 500}, "row 2, column workers"),
        (BOXES.set_geometry([BOXES.geometry[0], shapely.Point(0, 0)]), {"size": 500}, "no area"),
    ],
)
def test_bad_grids_are_explained(blocks, options, message):
    with pytest.raises(arsw.InputError, match=message):
        arsw.to_grid(blocks, **options)


@pytest.mark.notices("no (residents|workers) in")
def test_the_command_joins_tables_and_writes_a_city(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    BOXES[["id", "geometry"]].to_parquet("shapes.parquet")
    table = BOXES.drop(columns="geometry").rename(columns={"workers": "jobs"})
    table[::-1].to_csv("data.csv", index=False)
    for command in (
        "grid data.csv --join shapes.parquet --column workers=jobs --size 1000 --out out",
        "traveltimes out/blocks.csv --out out",
    ):
        with pytest.raises(SystemExit, match="0"):
            main(command.split())
    city = arsw.read_city("out/blocks.csv", "out/minutes.csv")
    np.testing.assert_allclose(city.floor_price, [10, 17.5])
    np.testing.assert_allclose(city.travel_time, [[0, 12], [12, 0]])
    assert pd.read_csv("out/shares.csv").share.tolist() == pytest.approx([1, 0.75, 0.25])


@pytest.mark.notices("shapes are repaired")
def test_west_berlin_keeps_its_area(data):
    blocks = gpd.read_file(data / "berlin" / "WestBerlin4matlab.shp")
    cells = arsw.to_grid(blocks, 1000, columns={"id": "STAT_BLOCK", "area": "FINHALT"})
    assert cells.area.sum() == pytest.approx(blocks.FINHALT.sum(), rel=1e-12)
    assert cells.area.max() < 1.001e6
