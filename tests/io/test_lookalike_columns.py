"""A column that looks like one of ours is read or refused."""

import pandas as pd
import pytest

import jaxarsw as arsw
from jaxarsw.io.tables.lookalikes import lookalikes, refuse_lookalikes
from jaxarsw.io.tables.read import read_table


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
