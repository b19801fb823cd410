"""Tables of commuters as offices publish them give the clean flows, by the option that is named."""

import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from four_blocks import command

import jaxarsw as arsw
from jaxarsw.io.tables import delimited

pytestmark = pytest.mark.notices("are added up", "are left out", "read as 0 commuters")

IDS = ["01", "02", "03"]
FLOWS = np.array([[90.0, 10, 0], [15, 60, 9], [0, 11, 50]])
MINUTES = pd.DataFrame([[10, 30, 40], [30, 10, 25], [40, 25, 10]], IDS, IDS)
BLOCKS = pd.DataFrame({"id": IDS, "area": 1, "floor_price": 1, "local": FLOWS.diagonal()})
LEAVERS = FLOWS * (1 - np.eye(3))


def long(flows, header="from_id,to_id,commuters\n"):
    rows = (f"{IDS[i]},{IDS[j]},{flows[i, j]:g}\n" for i, j in np.argwhere(flows))
    return header + "".join(rows)


WIDE = ",01,02,03\n01,90,10,0\n02,15,60,9\n03,0,11,50\n"
BORDERED = ",01,02,03,99\n01,90,10,0,700\n02,15,60,9,0\n03,0,11,50,0\n99,0,20,0,0\n"
CASES = {
    "outside": (long(FLOWS) + "01,-8,700\n99xx,02,20\n", "drop_outside", True),
    "outside a matrix": (BORDERED, "drop_outside", True),
    "groups": (long(FLOWS - (FLOWS > 0)) + long(1.0 * (FLOWS > 0), ""), "add_up", True),
    "dashes": (WIDE.replace(",0\n", ",-\n").replace("03,0,", "03,-,"), "blanks_as_zero", True),
    "dashes in rows": (long(FLOWS) + "01,03,-\n", "blanks_as_zero", True),
    "empty cells": (WIDE.replace(",0\n", ",\n").replace("03,0,", "03,,"), "blanks_as_zero", True),
    "one heading": (long(FLOWS, "code,code,commuters\n"), "ids", "code,code"),
    "no stayers": (long(LEAVERS), "stayers", "local"),
}


@pytest.fixture
def read(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def read(text, **options):
        Path("flows.csv").write_text(text)
        seen = arsw.read_observed(
            blocks=BLOCKS, minutes=MINUTES, flows="flows.csv", flow_options=options
        )
        return seen.flows

    return read


@pytest.mark.parametrize("case", CASES)
def test_the_option_that_is_named_gives_the_clean_flows(read, capsys, monkeypatch, case):
    text, name, value = CASES[case]
    with pytest.raises(arsw.InputError, match=f'flow_options={{"{name}": '):
        read(text)
    np.testing.assert_array_equal(read(text, **{name: value}).toarray(), FLOWS)

    BLOCKS.to_csv("blocks.csv", index=False), MINUTES.to_csv("minutes.csv")
    words, flag = (
        "check blocks.csv minutes.csv --flows flows.csv",
        f"--flow-{name}".replace("_", "-"),
    )
    assert (command(*words.split()), flag in capsys.readouterr().err) == (2, True)
    assert command(*words.split(), flag, *[value] * (value is not True)) == 0
    assert "Commuters: 245 on 7 of 9 pairs" in capsys.readouterr().out
    keys = 'format = 1\nblocks = "blocks.csv"\nminutes = "minutes.csv"\nflows = "flows.csv"\n'
    stated = "true" if value is True else f'"{value}"'
    Path("city.toml").write_text(f"{keys}[flow_options]\n{name} = {stated}\n")
    if text.startswith("from_id"):
        monkeypatch.setattr(delimited, "PIECE_BYTES", 40)
    np.testing.assert_array_equal(arsw.read_observed("city.toml").flows.toarray(), FLOWS)

    if name != "stayers":  # gravity does without them
        with pytest.raises(arsw.InputError, match=name):
            arsw.read_flows("flows.csv", MINUTES)
        pairs = arsw.read_flows("flows.csv", MINUTES, flow_options={name: value})
        np.testing.assert_array_equal(pairs.commuters, FLOWS.ravel())


@pytest.mark.parametrize("case", ["outside", "outside a matrix"])
def test_those_outside_are_counted(read, case):
    with pytest.warns(arsw.DataNotice, match="720 commuters of 965 are left out"):
        read(CASES[case][0], drop_outside=True)


@pytest.mark.parametrize(
    ("text", "options", "cause"),
    [
        (long(FLOWS).replace("0", "x"), {"drop_outside": True}, "is not a number"),
        (long(FLOWS).replace("\n0", "\n1"), {"drop_outside": True}, "nobody both lives and works"),
        (long(FLOWS) + "01,6.0014E+13,5\n", {"drop_outside": True}, "spreadsheet has rounded"),
        (long(FLOWS) + long(2 * FLOWS, "") + long(3 * FLOWS, ""), {"add_up": True}, "the total"),
        (long(FLOWS), {"stayers": "local"}, "has commuters who stay"),
        (long(LEAVERS), {"stayers": "stay"}, "no column"),
    ],
)
def test_an_option_hides_no_other_mistake(read, text, options, cause):
    with pytest.raises(arsw.InputError, match=cause):
        read(text, **options)


def test_invert_asks_for_the_stayers_unless_there_are_said_to_be_none(read, monkeypatch):
    class Accepted(Exception):
        pass

    def accept(*_):
        raise Accepted

    monkeypatch.setattr("jaxarsw.city.inversion.fundamentals.with_sums_of", accept)
    city = arsw.City(*np.ones((4, 3)), MINUTES, IDS)
    table = pd.read_csv(io.StringIO(long(LEAVERS)), dtype={"from_id": str, "to_id": str})
    for flows in (LEAVERS, table):
        with pytest.raises(arsw.InputError, match=r'who stay.*stayers="none"'):
            arsw.invert(city, flows=flows)
        with pytest.raises(Accepted):
            arsw.invert(city, flows=flows, stayers="none")
    for flows in (read(long(LEAVERS), stayers="none"), FLOWS, np.outer([1, 0, 0], [0, 1, 1])):
        with pytest.raises(Accepted):
            arsw.invert(city, flows=flows)
