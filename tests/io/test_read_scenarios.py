"""Shock tables and parameter files."""

import pytest

from jaxarsw import DataNotice, InputError, Params
from jaxarsw.io.blocks.shock import read_factors
from jaxarsw.io.params import read_params

pytestmark = pytest.mark.notices("leaves out", "leading zeros", "holds no numbers", "Windows-1252")

IDS = ["01", "02", "=1+1"]


@pytest.fixture
def file(tmp_path):
    def write(content, encoding="utf-8"):
        (tmp_path / "given").write_bytes(content.encode(encoding))
        return tmp_path / "given"

    return write


def test_factors_are_aligned_and_absent_blocks_unchanged(file):
    with pytest.warns(DataNotice, match=r"leaves out 1 of 3 blocks \(02\)"):
        factors = read_factors(file("ID;Floor space;amenity\n'=1+1;1,5;1\n1;2;0,9\n"), IDS)
    found = {name: list(values) for name, values in factors.items()}
    assert found == {"amenity": [0.9, 1, 1], "floor_space": [2, 1, 1.5]}


def test_a_column_of_names_is_reported(file):
    with pytest.warns(DataNotice, match="'name' holds no numbers"):
        read_factors(file("id,name,amenity\n01,Mitte,1.1\n"), IDS)


def test_a_rezoning_may_triple_floor_space(file):
    rezoning = file("id,floor_space\n" + "".join(f"{block},3\n" for block in IDS))
    assert set(read_factors(rezoning, IDS)["floor_space"]) == {3}


def shock_file(file, factors):
    return file("id,amenity\n" + "".join(f"{at},{each}\n" for at, each in enumerate(factors)))


@pytest.mark.parametrize(
    "factors",
    [(1, 1, 10), (0, 0, 0.1), (0, 0, 1), (3, 3, 1), (110, 100, 100), (1.1, 1.1, 10), (1, 0.05, 1)],
)
def test_factors_that_look_like_per_cent_are_refused_until_confirmed(file, factors):
    with pytest.raises(InputError, match=r"column amenity: a factor of .*large_factors=True"):
        read_factors(shock_file(file, factors), "012")
    assert tuple(read_factors(shock_file(file, factors), "012", large=True)["amenity"]) == factors


@pytest.mark.parametrize(
    "factors", [(1, 1, 1), (0, 1, 1), (0, 0, 0), (2, 2, 2), (0.5, 1, 1), (1.1, 1.2, 3)]
)
def test_ordinary_factors_need_no_option(file, factors):
    assert tuple(read_factors(shock_file(file, factors), "012")["amenity"]) == factors


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("id,productivity,amenty\n01,1,1.1\n", "unknown column 'amenty'"),
        ("id,productivty\n01,1.1\n", "unknown column 'productivty'"),
        ("id,productivity,Amenity (factor)\n01,1,x1.1\n", "looks like amenity"),
        ("id,name\n01,Mitte\n", "no column of factors"),
        ("id,amenity\n09,1.1\n", "not among the blocks: 09"),
        ("id,amenity\n01,1.1\n01,1.2\n", "duplicate ids: 01"),
        ("id,amenity\n01,-0.1\n", "row 2, column amenity: '-0.1' is negative"),
        ("id,amenity\n01,\n", "row 2, column amenity: the empty cell"),
        ("id,amenity\n01,10%\n", "'10%' is not a number"),
        ("id,amenity\n01,1,1\n02,1,2\n", "row 2 has 3 cells"),
    ],
)
def test_bad_shocks_are_refused(file, content, cause):
    with pytest.raises(InputError, match=cause):
        read_factors(file(content), IDS)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_settings_override_the_file(file, encoding):
    path = file("# Schätzung\r\nnu =\u00a00.05\r\nlambda = 0\r\neta = 0.2\r\n", encoding)
    params = read_params(path, ["eta = 0.1", "own_block=False"])
    assert params.to_dict() == Params(nu=0.05, lambda_=0, eta=0.1, own_block=False).to_dict()


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("nu = 0,09", "not valid TOML"),
        ("nu = '0.09'", "must be one number"),
        ("nu = [0.09, 0.1]", "must be one number"),
        ("nu = true", "nu is True"),
        ("nu = nan", "nu is nan"),
        ("alpha = 1.2", "between 0 and 1"),
        ("own_block = 1", "true or false"),
        ("kappa = 0.01", "no parameter 'kappa'"),
        ("self = 1", "no parameter 'self'"),
        ("[params]\nnu = 0.09", "top level"),
        ("lambda = 0\nlambda_ = 1", "both"),
        ("", "sets no parameter"),
    ],
)
def test_bad_parameters_are_refused(file, content, cause):
    with pytest.raises(InputError, match=f"given.*{cause}"):
        read_params(file(content))
