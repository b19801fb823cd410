"""What fuzzing found. Each case damages one of the fuzzer's samples."""

import functools

import pytest
from parsers import PARSERS

import jaxarsw as arsw

pytestmark = pytest.mark.notices("distances are measured in metres", "With no lines")

ENDLESS = b"9" * 5000
INDEX = "saved.zip!result.json"


@functools.cache
def samples(parser):
    if parser == "matlab":
        pytest.importorskip("matio")
    return PARSERS[parser]()


def read_damaged(folder, parser, name, old, new):
    sample = next(s for s in samples(parser) if name in s.files and old in s.content(name))
    return sample.read_from(folder, {name: sample.content(name).replace(old, new)})


@pytest.mark.parametrize("parser", PARSERS)
@pytest.mark.filterwarnings("ignore::jaxarsw.DataNotice")  # those of every reader
def test_the_samples_are_sound(tmp_path, parser):
    """Otherwise the fuzzer would only ever see them refused."""
    for sample in samples(parser):
        sample.read_from(tmp_path / "files")
        with pytest.raises(arsw.InputError):
            sample.read_from(tmp_path / "files", dict.fromkeys(sample.files, b""))


DAMAGE = {
    "endless number": ("toml", "a.toml", b"0.5", ENDLESS, "not valid TOML"),
    "endless brackets": ("toml", "a.toml", b"0.5", b"[" * 5000, "not valid TOML"),
    "unknown method": ("saved", INDEX, b'"two-step"', b'"three-step"', "damaged"),
    "unknown rule": ("saved", INDEX, b'"rule": null', b'"rule": "a"', "damaged"),
    "list of parameters": ("saved", INDEX, b'"mu": 0.75', b'"mu": [0.75]', "mu is not a number"),
    "half a letter": ("saved", INDEX, b'"ids": [\n  "', b'"ids": [\n  "\\ud800', "damaged"),
    "list of steps": ("saved", INDEX, b'"steps": 13', b'"steps": [13]', "damaged"),
    "vanishing headway": ("gtfs", "frequencies.txt", b",600,", b",1e-320,", "row 2.*1 or more"),
    "huge level": ("saved", "blocks.csv", b",20000.0,", b",1e308,", "too large to be a result"),
}


@pytest.mark.parametrize("case", DAMAGE)
def test_damage_is_refused_as_bad_input(tmp_path, case):
    *damage, message = DAMAGE[case]
    with pytest.raises(arsw.InputError, match=message):
        read_damaged(tmp_path / "files", *damage)


@pytest.mark.notices("names no system")
def test_an_endless_count_in_a_tntp_header_is_only_a_remark(tmp_path):
    minutes = read_damaged(tmp_path, "tntp", "a_net.tntp", b"LINKS> 3", b"LINKS> " + ENDLESS)
    assert minutes[0, 2] == pytest.approx(5 + 4.5, abs=1e-6)


@pytest.mark.notices("rides and waits are those of", "A typical line runs")
def test_a_trip_that_goes_back_by_over_a_day_is_left_out(tmp_path):
    """It is no new start of the clock, and its ride would take negative minutes."""
    with pytest.warns(arsw.DataNotice, match="1 trips go back in time"):
        minutes = read_damaged(tmp_path, "gtfs", "stop_times.txt", b"6:00:00,,", b"32:10:00,,")
    assert minutes[1, 2] > 30  # on foot, without the bus


@pytest.mark.notices("no workers in")
def test_a_parquet_page_that_points_beyond_its_ids_is_refused(tmp_path):
    sample = next(s for s in samples("binary") if "a.parquet" in s.files)
    sound, causes = sample.content("a.parquet"), set()
    for at in range(40, 120):
        try:
            sample.read_from(tmp_path, {"a.parquet": sound[:at] + b"\xff" + sound[at + 1 :]})
        except arsw.InputError as error:
            causes.add(str(error))
    assert any("Dictionary indices invalid" in cause for cause in causes)
