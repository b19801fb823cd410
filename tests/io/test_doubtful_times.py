"""Times that are probably misread are refused, until the option that is named is given."""

import json
import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from four_blocks import command
from scipy.sparse import coo_array

import jaxarsw as arsw
from jaxarsw.city.shock import check_shock
from jaxarsw.cli.job import Job
from jaxarsw.io.networks import output
from jaxarsw.io.tables import delimited

pytestmark = pytest.mark.notices("are converted", "pairs are unreachable", "pairs with no time")

IDS = list("abcdef")
AT = np.array([0.0, 1, 3, 6, 10, 15])
BLOCKS = pd.DataFrame({"id": IDS, "workers": 5, "residents": 5, "area": 1, "floor_price": 1})
PLACED = BLOCKS.assign(x=4e5 + 1000 * AT, y=58e5)
# Trips to the east take a tenth longer.
OLD = 3 * np.abs(AT[:, None] - AT) * (1 + 0.1 * (AT[:, None] < AT)) + 2.5
NEW = OLD.copy()
NEW[0, 5], NEW[5, 0] = 20, 21
OWN = np.eye(6, dtype=bool)
CUT = np.where(OLD > 30, np.inf, OLD)


def wide(times):
    return pd.DataFrame(times, pd.Index(IDS, name="id"), IDS)


def listed(times, where):
    pairs = wide(np.where(where, times, np.nan)).stack().dropna()
    return pairs.rename_axis(["from_id", "to_id"]).rename("minutes").to_frame()


class Read(BaseException):
    """It ends a command once its files are read."""


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    def stop(job, run, inputs, **how):
        raise Read(inputs.observed.city.travel_time, inputs.shock.travel_time)

    def run(options="", keys="", new="new.csv"):
        """The old and the new times that a counterfactual gets, or else its message."""
        Path("city.toml").write_text(f'format = 1\nblocks = "b.csv"\nminutes = "old.csv"\n{keys}')
        try:
            status = command(
                *shlex.split(f"counterfactual city.toml --new-minutes {new} --out o {options}")
            )
        except Read as read:
            return np.array(read.args)
        assert status == 2
        return capsys.readouterr().err.partition("Error: ")[2]

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(Job, "invert", stop)
    BLOCKS.to_csv("b.csv", index=False)
    return run


# The two files, the options that were stated, the one that settles it, and the right matrices.
CASES = {
    "seconds": (wide(60 * OLD), wide(60 * NEW), {}, {"unit": "seconds"}, OLD, NEW),
    "hours": (wide(OLD / 60), wide(NEW / 60), {}, {"unit": "hours"}, OLD, NEW),
    "hundredths": (wide(100 * OLD), wide(100 * NEW), {}, {"unit": "hundredths"}, OLD, NEW),
    "new seconds": (wide(OLD), wide(60 * NEW), {}, {"new_unit": "seconds"}, OLD, NEW),
    "new minutes": (
        wide(60 * OLD),
        wide(NEW),
        {"unit": "seconds"},
        {"new_unit": "minutes"},
        OLD,
        NEW,
    ),
    "new one way": (
        wide(2 * OLD),
        wide(NEW),
        {"round_trip": True},
        {"new_round_trip": False},
        OLD,
        NEW,
    ),
    "new turned": (wide(OLD), wide(NEW.T), {}, {"new_workplaces_in_rows": True}, OLD, NEW),
    "changes": (wide(OLD), listed(NEW, NEW != OLD), {}, {"new_absent": "unchanged"}, OLD, NEW),
    "changes among infinities": (
        wide(OLD),
        wide(np.where(NEW != OLD, NEW, np.inf)),
        {},
        {"new_absent": "unchanged"},
        OLD,
        np.where(NEW != OLD, NEW, OLD),
    ),
    "changes in seconds": (
        wide(OLD),
        listed(60 * NEW, NEW != OLD),
        {"new_absent": "unchanged"},
        {"new_unit": "seconds"},
        OLD,
        NEW,
    ),
    "closures": (wide(OLD), listed(OLD, OLD <= 30), {}, {"new_absent": "unreachable"}, OLD, CUT),
    "no diagonal": (wide(OLD), wide(NEW * ~OWN), {}, {"new_within_zone": "unchanged"}, OLD, NEW),
    "other diagonal": (
        wide(OLD),
        wide(NEW + OWN),
        {},
        {"new_within_zone": "given"},
        OLD,
        NEW + OWN,
    ),
    "zeros": (wide(OLD * (OLD <= 30)), wide(CUT), {}, {"unreachable": 0}, CUT, CUT),
    "new zeros": (wide(OLD), wide(OLD * (OLD <= 30)), {}, {"unreachable": 0}, OLD, CUT),
    "true zeros": (
        wide(OLD),
        wide(OLD * (OLD <= 30)),
        {},
        {"unreachable": "none"},
        OLD,
        OLD * (OLD <= 30),
    ),
    "triangle": (
        listed(OLD, np.tri(6)),
        listed(OLD, np.tri(6)),
        {},
        {"symmetric": True},
        *[np.minimum(OLD, OLD.T)] * 2,
    ),
}


def as_flags(options):
    flags = {True: "--{}", False: "--no-{}"}
    return " ".join(
        (flags[value] if isinstance(value, bool) else f"--{{}} {value}").format(
            name.replace("_", "-")
        )
        for name, value in options.items()
    )


@pytest.mark.notices("no time within the block itself", "stays as it is", "from themselves")
@pytest.mark.parametrize("case", CASES)
def test_a_doubt_is_refused_until_the_option_that_it_names_is_given(run, case):
    old, new, stated, settling, *right = CASES[case]
    old.to_csv("old.csv"), new.to_csv("new.csv")
    assert re.search(as_flags(settling) + r"(\.| \(which)", run(as_flags(stated)))
    assert "new" not in next(iter(settling)) or "holds for MINUTES" not in run(as_flags(stated))
    np.testing.assert_allclose(run(as_flags(stated | settling)), right)
    keys = "".join(f"{name} = {json.dumps(v)}\n" for name, v in (stated | settling).items())
    np.testing.assert_allclose(run(keys=keys), right)

    def in_python(options):
        city = arsw.read_city(BLOCKS, old, **{k: v for k, v in options.items() if "new" not in k})
        return city.travel_time, arsw.read_city(BLOCKS, new, baseline=city, **options).travel_time

    ((name, value),) = settling.items()
    with pytest.raises(arsw.InputError, match=f'{name}="?{value}'):
        in_python(stated)
    np.testing.assert_allclose(in_python(stated | settling), right)


NEIGHBOURS = np.rint(3 * np.abs(np.append(AT[:5], 0.1)[:, None] - np.append(AT[:5], 0.1)))
ORDINARY = {
    "a line": (OLD, NEW),
    "no change": (OLD, OLD),
    "all faster": (OLD, 0.5 * OLD),
    "a minute more for all": (OLD * ~OWN, OLD * ~OWN + 1),
    "a closure": (OLD, CUT),
    "one zone's own time": (OLD, OLD + np.diag([3.0, 0, 0, 0, 0, 0])),
    "neighbours that round to 0": (NEIGHBOURS, NEIGHBOURS),
}


@pytest.mark.parametrize("case", ORDINARY)
def test_ordinary_times_need_no_option(run, case):
    for name, times in zip(("old.csv", "new.csv"), ORDINARY[case], strict=True):
        wide(times).to_csv(name)
    np.testing.assert_allclose(run(), ORDINARY[case])
    check_against(*ORDINARY[case])


def test_coordinates_tell_a_country_from_seconds_and_hours():
    country = PLACED.assign(x=20_000 * AT)
    np.testing.assert_array_equal(arsw.read_city(country, wide(12 * OLD)).travel_time, 12 * OLD)
    with pytest.raises(arsw.InputError, match='unit="seconds"'):
        arsw.read_city(PLACED, wide(12 * OLD))
    with pytest.raises(arsw.InputError, match='unit="hours"'):
        arsw.read_city(country, wide(12 * OLD / 60))


@pytest.mark.notices("only for the fastest path")
def test_qneats_shortest_paths_are_not_taken_for_seconds():
    def costs(values):
        table = listed(values, True).rename_axis(["origin_id", "destination_id"])
        return table.rename(columns={"minutes": "total_cost"})

    metres = 1300 * np.abs(AT[:, None] - AT)
    with pytest.raises(arsw.InputError, match=r'shortest path.*unit="seconds"'):
        arsw.read_city(PLACED, costs(metres))
    stated = arsw.read_city(PLACED, costs(metres), unit="seconds")
    np.testing.assert_allclose(stated.travel_time, metres / 60)
    np.testing.assert_allclose(arsw.read_city(PLACED, costs(60 * OLD)).travel_time, OLD)


def check_against(old, new, **how):
    class Base:
        city = arsw.City(*np.ones((4, 6)), old)
        size, ids = 6, None

    check_shock(arsw.Shock(travel_time=new, **how), Base)


@pytest.mark.parametrize("times", [60 * OLD, OLD / 60, OLD * (OLD <= 30)])
def test_a_citys_array_is_checked_once(times):
    ones = np.ones((4, 6))
    for make in (
        lambda: arsw.City(*ones, times),
        lambda: arsw.City(*ones, OLD).replace(travel_time=times).replace(area=2 * ones[0]),
    ):
        for model in (arsw, arsw.model_2010):
            with pytest.raises(arsw.InputError, match=r"City\(..., check_times=False\)"):
                model.invert(make(), arsw.Params())
    assert arsw.invert(make(), arsw.Params(nu=1 / times.max())).converged
    assert arsw.invert(arsw.City(*ones, times, check_times=False).replace(area=ones[0])).converged


@pytest.mark.notices("have no time")
@pytest.mark.parametrize(
    ("new", "cause"),
    [
        (60 * NEW, "60 times the old"),
        (np.where(OLD > 30, np.nan, OLD), "have no new one"),
        (np.where(NEW != OLD, NEW, np.inf), "have no new one"),
        (coo_array(NEW * (NEW != OLD)), "have no new one"),
        (NEW * (NEW != OLD), "takes 0 minutes"),
        (NEW * ~OWN, "different rules"),
    ],
)
def test_a_shocks_array_is_compared_with_the_baseline(new, cause):
    with pytest.raises(arsw.InputError, match=rf"{cause}.*Shock\(..., check_times=False\)"):
        check_against(OLD, new)
    check_against(OLD, new, check_times=False)


def test_a_shocks_array_may_change_everything_and_close_some_pairs():
    check_against(OLD, 0.8 * OLD * ~OWN)
    check_against(OLD, np.where(OLD > 30, np.inf, 0.8 * OLD))


def test_a_counterfactual_makes_that_comparison(base, city):
    with pytest.raises(arsw.InputError, match="60 times the old"):
        arsw.counterfactual(base, arsw.Shock(travel_time=60 * np.asarray(city.travel_time)))


FOREIGN = 'unit = "seconds"\nround_trip = true\nids = "o,d"\nmatrix = "t"\nunreachable = 20\n'


@pytest.mark.parametrize("form", ["csv", "long csv", "parquet"])
def test_a_matrix_that_we_write_means_the_same_anywhere(run, monkeypatch, form):
    theirs = listed(120 * OLD, True).rename_axis(["o", "d"]).rename(columns={"minutes": "t"})
    theirs.to_csv("old.csv")
    monkeypatch.setattr(output, "MAX_CSV_BLOCKS", 0 if form == "parquet" else 6)
    monkeypatch.setattr(delimited, "PIECE_BYTES", 200 if form == "long csv" else 10**6)
    with Path("copy").open("wb") as file:
        output.write_matrix(NEW, IDS, file)
    np.testing.assert_allclose(run("--workplaces-in-rows", FOREIGN, "copy"), [OLD, NEW])
    with pytest.warns(arsw.DataNotice, match="says that it holds minutes one way"):
        city = arsw.read_city(BLOCKS, "copy", round_trip=True, workplaces_in_rows=True)
    np.testing.assert_array_equal(city.travel_time, NEW)


def test_our_matrix_is_refused_once_converted_or_of_a_later_format(run):
    with Path("ours.csv").open("wb") as file:
        output.write_matrix(OLD, IDS, file)
    (60 * pd.read_csv("ours.csv", index_col=0)).to_csv("old.csv")
    assert "write id in its first cell" in run(new="ours.csv")
    assert "write id in its first cell" in run("--unit seconds", new="ours.csv")
    Path("old.csv").write_text(Path("ours.csv").read_text().replace("jaxarsw_2", "jaxarsw_3"))
    assert "later release" in run(new="ours.csv")


def test_a_matrix_of_the_first_format_is_never_converted_in_silence(run):
    Path("rail").mkdir()
    Path("rail/summary.json").write_text('{"command": "traveltimes", "wrote": ["new.csv"]}')
    wide(NEW).to_csv("rail/new.csv"), wide(OLD).to_csv("old.csv")
    np.testing.assert_allclose(run(new="rail/new.csv"), [OLD, NEW])
    wide(2 * OLD).to_csv("old.csv")
    assert "give --no-new-round-trip," in run("--round-trip", new="rail/new.csv")
    np.testing.assert_allclose(
        run("--round-trip --no-new-round-trip", new="rail/new.csv"), [OLD, NEW]
    )
    with pytest.raises(arsw.InputError, match="give round_trip=False"):
        arsw.read_city(BLOCKS, "rail/new.csv", round_trip=True)
