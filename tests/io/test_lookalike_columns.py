"""A column that looks like one of ours is read or refused."""

import re

import pandas as pd
import pytest

import jaxarsw as arsw
from jaxarsw.io.blocks.files import BlockFiles
from jaxarsw.io.blocks.read import read_blocks
from jaxarsw.io.tables.read import read_table
from jaxarsw.io.tables.table import lookalikes, refuse_lookalikes


def table_of(*header):
    return read_table(pd.DataFrame([[1] * len(header)], columns=list(header)), [])


@pytest.mark.parametrize(
    ("name", "alike", "unlike"),
    [
        ("speed", ["speed_kmh", "avgSpeed", "MAXSPEED", "Speed (km/h)"], ["Speed", "seed"]),
        ("headway", ["Headway (min)", "hedway"], ["head", "railway"]),
        ("dist", ["distw", "distwces", "lndist", "log_dist"], ["district"]),
        ("area", ["AREASQKM", "Shape_Area", "aera", "area2"], ["year", "rate"]),
        ("floor_price", ["floorprice06", "flor price"], ["floor_space", "land_price"]),
        ("x", ["POINT_X"], ["tax", "xy"]),
    ],
)
def test_names_with_additions_or_a_slip(name, alike, unlike):
    assert lookalikes(table_of(*alike, *unlike), [name]) == list(range(len(alike)))


def test_a_column_that_is_read_as_something_else_is_not_refused():
    table = table_of("id", "speed_kmh")
    refuse_lookalikes(table, ["speed"], "Rename it.", used=[1])
    with pytest.raises(arsw.InputError, match=r"'speed_kmh' looks like speed.* Rename it"):
        refuse_lookalikes(table, ["speed"], "Rename it.")


BLOCKS = pd.DataFrame({"id": list("ab"), "workers": 1, "residents": 1, "x": [0, 900], "y": 500})


def read(blocks, **options):
    return read_blocks(BlockFiles.of(blocks, **options))


@pytest.mark.notices("has no column")
@pytest.mark.parametrize(
    ("name", "heading"),
    [("area", "Area (km²)"), ("floor_price", "floor_price_eur"), ("wedge", "wedge2006")],
)
def test_a_column_of_the_blocks_is_refused_until_it_is_named_or_left_out(name, heading):
    blocks = BLOCKS.assign(**{heading: [2, 3]})
    for job in (read, lambda table: arsw.to_grid(table, 100)):
        with pytest.raises(arsw.InputError, match=re.escape(f'columns={{"{name}": "{heading}"}}')):
            job(blocks)
    assert list(read(blocks, columns={name: heading})[name]) == [2, 3]
    assert read(blocks, columns={name: ""}).get(name) is None
    assert list(read(blocks.assign(**{name: 5}))[name]) == [5, 5]


@pytest.mark.notices("has no column")
def test_names_and_codes_of_areas_are_no_areas():
    assert read(BLOCKS.assign(area_code=[1, 2], statistical_area=["N", "S"]))["area"] is None


def test_a_grid_takes_such_a_column_as_a_further_total():
    cells = arsw.to_grid(BLOCKS.assign(green_area=[2, 3]), 100, totals=["green_area"])
    assert cells["green_area"].sum() == 5


@pytest.mark.notices("has no column")
def test_coordinates_by_another_name_are_pointed_out():
    with pytest.warns(arsw.DataNotice, match="'x_coord' looks like x"):
        read(BLOCKS[["id", "workers", "residents"]].assign(x_coord=1))
