"""Shocks by polygons, and by a point and a radius."""

import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from jaxarsw import InputError, share_within
from jaxarsw.cli.main import main

geopandas, shapely = pytest.importorskip("geopandas"), pytest.importorskip("shapely")

EAST, NORTH, CRS = 390_000, 5_820_000, 32633
POINTS = pd.DataFrame(
    {"id": list("abc"), "x": EAST + np.array([500, 1500, 2500]), "y": NORTH + 500}
).assign(workers=1, residents=1, area=1)


def strips(*edges, **columns):
    """Polygons from one x to another, in kilometres, that are as tall as the blocks."""
    boxes = [shapely.box(EAST + 1e3 * a, NORTH, EAST + 1e3 * b, NORTH + 1e3) for a, b in edges]
    return geopandas.GeoDataFrame(columns, geometry=boxes, crs=CRS)


SQUARES = strips((0, 1), (1, 2), (2, 3), id=list("abc"), workers=[1] * 3, residents=[1] * 3)


@pytest.mark.notices("holds . of 3 blocks")
def test_polygons_count_by_area_and_points_by_place_in_any_coordinates():
    region = strips((0, 1), (0.5, 1.25)).to_crs(4326)  # an overlap counts once
    np.testing.assert_allclose(share_within(SQUARES, region), [1, 0.25, 0], atol=1e-4)
    assert share_within(POINTS, region, crs=f"EPSG:{CRS}").to_dict() == {"a": 1, "b": 0, "c": 0}


@pytest.mark.notices("holds . of 3 blocks", "distances are measured in metres")
def test_a_circle_is_in_metres_about_a_point_or_a_block():
    assert share_within(POINTS, point="a", radius=1000).tolist() == [1, 1, 0]
    assert share_within(POINTS, point=(EAST + 2400, NORTH), radius=600).tolist() == [0, 0, 1]
    degrees = geopandas.GeoSeries([shapely.Point(EAST + 1000, NORTH + 500)], crs=CRS).to_crs(4326)
    for blocks in (SQUARES, SQUARES.to_crs(4326)):
        found = share_within(blocks, point=(degrees.x[0], degrees.y[0]), radius=400)
        np.testing.assert_allclose(found, np.array([1, 1, 0]) * np.pi * 0.4**2 / 2, rtol=1e-4)


@pytest.mark.parametrize(
    ("place", "cause"),
    [
        ({"point": "a"}, "point and radius"),
        ({"point": "z", "radius": 5}, "not among the blocks: z"),
        ({"point": "a", "radius": -5}, "positive number of metres"),
        ({"point": (NORTH, EAST), "radius": 900}, "holds no block"),
        ({"point": (13.4, 52.5), "radius": 900}, "crs="),
        ({"polygons": strips((0, 1))}, "crs="),
        ({"polygons": POINTS}, "holds no polygons"),
    ],
)
def test_a_place_that_cannot_be_meant_is_refused(place, cause):
    with pytest.raises(InputError, match=cause):
        share_within(POINTS, **place)


@pytest.fixture
def shock_of(tmp_path, monkeypatch, capsys):
    """The shock that these options give the solver, or else all that was printed."""
    monkeypatch.chdir(tmp_path)
    SQUARES.to_file("blocks.gpkg")
    strips((0, 1.5), (1.5, 2), amenity=[1.2, 1.6]).to_file("parks.gpkg")
    strips((0, 1.5), (1, 2), amenity=[1.2, 1.6]).to_file("overlapping.gpkg")
    np.save("minutes.npy", np.ones((3, 3)))
    Path("shock.csv").write_text("id,productivity\nb,1.5\n")

    def shock_of(options):
        shocks = []

        def stop(job, run, inputs):
            shocks.append(inputs.shock)
            raise InputError("as far as the inversion")

        monkeypatch.setattr("jaxarsw.cli.job.Job.invert", stop)
        with pytest.raises(SystemExit):
            main(shlex.split(f"counterfactual blocks.gpkg minutes.npy {options} --out out"))
        return shocks[0] if shocks else capsys.readouterr().err

    return shock_of


def test_the_command_takes_factors_from_the_layer_or_from_options(shock_of):
    np.testing.assert_allclose(shock_of("--within parks.gpkg").amenity, [1.2, 1.4, 1])
    shock = shock_of("--within overlapping.gpkg --factor productivity=1.1 --shock shock.csv")
    np.testing.assert_allclose(shock.productivity, [1.1, 1.65, 1])
    assert shock.amenity == 1
    shock = shock_of(f"--point {EAST},{NORTH} --radius 1000 --factor floor_space=2")
    np.testing.assert_allclose(shock.floor_space, [1 + np.pi / 4, 1, 1], rtol=1e-4)


@pytest.mark.parametrize(
    "options", ["--shock ten.csv", "--within ten.gpkg", "--within parks.gpkg --factor amenity=10"]
)
def test_a_factor_of_ten_is_refused_until_confirmed(shock_of, options):
    Path("ten.csv").write_text("id,amenity\na,10\n")
    strips((0, 1), amenity=[10]).to_file("ten.gpkg")
    assert "write 1.1, and for no change 1. If it is meant" in " ".join(shock_of(options).split())
    assert shock_of(f"{options} --large-factors").amenity[0] == pytest.approx(10)


def test_a_layers_column_that_looks_like_a_factor_is_refused(shock_of):
    strips((0, 1), amenity=[1.1], productivity_new=[1.2]).to_file("both.gpkg")
    assert "'productivity_new' looks like" in " ".join(shock_of("--within both.gpkg").split())


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--within overlapping.gpkg", "polygons overlap"),
        ("--point a --radius 5", "add --factor"),
        ("--factor amenity=1.1", "--within"),
        ("--point a --radius 5 --factor amenity=10%", "'10%' is not a factor"),
        ("--point a --radius 5 --factor wage=1.1", "name each of productivity"),
        ("--point 13,4,52,5 --radius 5 --factor amenity=1.1", "decimal points"),
    ],
)
def test_the_command_refuses_half_a_shock(shock_of, options, cause):
    assert cause in shock_of(options)
