import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import jaxarsw as arsw
from jaxarsw.cli.main import app
from jaxarsw.io.study import read_study

pytestmark = pytest.mark.notices("is blank in", "no (workers|residents) in")

BLOCKS = """id,floor_price,workers,residents,area,x,y
a,1,60,,1,1000,1000
b,2,,70,1,3000,1000
c,3,40,30,1,5000,4000
"""


@pytest.fixture
def files(tmp_path):
    blocks, minutes = tmp_path / "blocks.csv", tmp_path / "minutes.csv"
    blocks.write_text(BLOCKS)
    minutes.write_text("id,a,b,c\na,1,5,9\nb,5,1,6\nc,9,6,1\n")
    return blocks, minutes


def assert_zeros(city):
    np.testing.assert_array_equal([city.workers, city.residents], [[60, 0, 40], [0, 70, 30]])


def test_a_blank_count_is_refused_with_the_option_that_reads_it(files):
    for read in (lambda: arsw.read_city(*files), lambda: arsw.to_grid(files[0], 1000)):
        with pytest.raises(arsw.InputError, match=r"row 3, column workers.*blanks_as_zero=True"):
            read()


def test_blanks_are_read_as_zero_with_a_notice(files):
    with pytest.warns(arsw.DataNotice, match=r"workers is blank in 1 of 3 rows \(3\)"):
        assert_zeros(arsw.read_city(*files, blanks_as_zero=True))
    cells = arsw.to_grid(files[0], 1000, blanks_as_zero=True)
    assert sorted(cells["workers"]) == [0, 40, 60]


def test_other_blanks_and_other_values_of_the_option_stay_refused(files):
    with pytest.raises(arsw.InputError, match="must be true or false"):
        arsw.read_city(*files, blanks_as_zero="no")
    files[0].write_text(BLOCKS.replace("c,3,", "c,,"))
    with pytest.raises(arsw.InputError, match="needs a positive floor_price"):
        arsw.read_city(*files, blanks_as_zero=True)


def test_city_files_and_studies_take_the_option(files, tmp_path):
    keys = 'blocks = "blocks.csv"\nminutes = "minutes.csv"\nblanks_as_zero = true\n'
    (path := tmp_path / "city.toml").write_text(f"format = 1\n{keys}")
    assert_zeros(arsw.read_observed(path).city)
    with pytest.raises(arsw.InputError, match="missing count"):
        arsw.read_observed(path, blanks_as_zero=False)
    targets = '[targets]\nperiod = "now"\nlog_wage_variance = 0.1\n'
    path.write_text(f"format = 1\n[periods.now]\n{keys}{targets}")
    assert_zeros(read_study(path).load()[1].city)


def test_commands_take_the_option(files, tmp_path):
    check = ["check", *map(str, files)]
    assert CliRunner().invoke(app, check).exit_code != 0
    assert CliRunner().invoke(app, [*check, "--blanks-as-zero"]).exit_code == 0
    grid = ["grid", str(files[0]), "--size", "1000", "--out", str(tmp_path / "grid")]
    assert CliRunner().invoke(app, [*grid, "--blanks-as-zero"]).exit_code == 0
    assert sorted(pd.read_csv(tmp_path / "grid" / "blocks.csv")["residents"]) == [0, 30, 70]
