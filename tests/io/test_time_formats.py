"""Travel times as each producer writes them, and the options that describe them."""

import json

import h5py
import numpy as np
import pandas as pd
import pytest
from scipy import io, sparse

from jaxarsw import DataNotice, InputError, read_flows
from jaxarsw.io.pairs import matrix as matrices
from jaxarsw.io.pairs.minutes import read_travel_times
from jaxarsw.io.pairs.options import TimeOptions

pytestmark = pytest.mark.notices(
    "has no ids", "pairs are unreachable", "are converted to minutes", "only in leading zeros"
)


IDS = ["011", "012", "013", "014", "015"]
TIMES = 10.0 * np.arange(1, 6)[:, None] + np.arange(5) + 0.5
TIMES[0, 3] = np.inf
GAPS = np.where(np.isinf(TIMES), np.nan, TIMES)
FRAME = pd.DataFrame(GAPS, IDS, IDS)
ORDER = [2, 0, 4, 1, 3]
MIXED = FRAME.iloc[ORDER, ORDER]
NUMBERS = np.array([int(name) for name in MIXED.index])
LONG = pd.DataFrame(
    [(home, work, FRAME.loc[home, work]) for work in MIXED for home in IDS],
    columns=["from_id", "to_id", "travel_time"],
)
SECONDS = [[None if np.isinf(time) else 60 * time for time in row] for row in TIMES]
VERBOSE = [
    [{"from_index": i, "to_index": j, "time": time, "distance": 1} for j, time in enumerate(row)]
    for i, row in enumerate(SECONDS)
]


@pytest.fixture(autouse=True)
def narrow_strips(monkeypatch):
    monkeypatch.setattr(matrices, "STRIP", 2)


def read(source, blocks=IDS, **options):
    return read_travel_times(source, blocks, options=TimeOptions(**options))


def renamed(*names, factor=1):
    return LONG.assign(travel_time=factor * LONG.travel_time).set_axis(names, axis=1)


def as_json(content):
    return lambda path: path.write_text(json.dumps(content))


def omx(path, lookups, matrices=None, **attributes):
    with h5py.File(path, "w") as file:
        file.attrs.update(OMX_VERSION=np.bytes_("0.2"), SHAPE=[5, 5])
        for name, values in (matrices or {"car": MIXED.to_numpy()}).items():
            file.create_dataset(f"data/{name}", data=values, compression="gzip")
            file["data"][name].attrs.update(attributes)
        for name, values in lookups.items():
            file[f"lookup/{name}"] = values
            if name in ("rows", "columns"):
                file["lookup"][name].attrs["DIM"] = int(name == "columns")


def matlab_7_3(path, ids=None):
    with h5py.File(path, "w", userblock_size=512) as file:
        values = GAPS if ids is None else MIXED.to_numpy()
        file["tt06"] = values.ravel(order="F").reshape(5, 5)
        file["tt86rw"] = np.ones((3, 3))
        if ids:
            letters = np.array([list(map(ord, name)) for name in MIXED.index], np.uint16)
            for at, name in enumerate(letters):
                file[f"#refs#/{at}"] = name[:, None]
                file[f"#refs#/{at}"].attrs["MATLAB_class"] = np.bytes_("char")
            cells = np.array([[file[f"#refs#/{at}"].ref for at in range(5)]], h5py.ref_dtype)
            file["id"] = cells if ids == "cell" else letters.T
            file["id"].attrs["MATLAB_class"] = np.bytes_(ids)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file, Platform: GLNXA64")


def workbook(path, other=2 * FRAME):
    with pd.ExcelWriter(path) as book:
        other.to_excel(book, sheet_name="Bus")
        MIXED.to_excel(book, sheet_name="Car", startrow=2)


def arcgis(names):
    table = renamed("OriginName", "DestinationName", "Total_Time")
    numbers = table.iloc[:, :2].astype(int).to_numpy() - (10 if names is None else 0)
    table[["OriginOID", "DestinationOID"]] = numbers
    return table if names is None else table.assign(OriginName=names, DestinationName=names)


def case(write, **options):
    return write, options


FILES = {
    "r5py.csv": case(LONG.to_csv),
    "r5r.csv": case(
        renamed("from_id", "to_id", "travel_time_p50").dropna().assign(travel_time_p25=1).to_csv
    ),
    "osrm.json": case(as_json({"code": "Ok", "durations": SECONDS})),
    "old osrm.txt": case(as_json({"durations": np.nan_to_num(60 * GAPS, nan=2**31 - 1).tolist()})),
    "valhalla.json": case(as_json({"sources_to_targets": VERBOSE[::-1]})),
    "floats.json": case(
        as_json({"sources_to_targets": json.loads(json.dumps(VERBOSE), parse_int=float)})
    ),
    "concise.json": case(as_json({"sources_to_targets": {"durations": SECONDS}})),
    "qneat.csv": case(
        lambda path: renamed("origin_id", "destination_id", "total_cost", factor=60).to_csv(
            path, sep=";", index=False
        )
    ),
    "arcgis names.csv": case(arcgis(None).to_csv),
    "arcgis no names.csv": case(arcgis("").to_csv),
    "arcgis made-up names.xlsx": case(arcgis("Location 1").to_excel),
    "own names.csv": case(
        renamed("a", "b", "car", factor=120).to_csv,
        ids="a, b",
        matrix="car",
        unit="seconds",
        round_trip=True,
    ),
    "hours.csv": case(
        (FRAME.T / 60).fillna(-1).to_csv, unit="hours", workplaces_in_rows=True, unreachable=-1
    ),
    "from r.csv": case(MIXED.add_prefix("X").to_csv),
    "lookup.omx": case(lambda path: omx(path, {"zone": NUMBERS, "district": [1, 1, 2, 2, 2]})),
    "sides.omx": case(
        lambda path: omx(path, {"rows": NUMBERS, "columns": np.bytes_(IDS)}, {"car": GAPS[ORDER]})
    ),
    "named.omx": case(
        lambda path: omx(
            path,
            {"old": np.sort(NUMBERS), "new": NUMBERS},
            {"bus": TIMES, "car": MIXED.fillna(-9.9).to_numpy(np.float32)},
            NA=-9.9,
        ),
        matrix="car",
        ids="new",
    ),
    "v5.mat": case(lambda path: io.savemat(path, {"tt06": TIMES, "floor06": np.ones(5)})),
    "cells.mat": case(
        lambda path: io.savemat(path, {"t": MIXED.to_numpy(), "id": MIXED.index.to_numpy(object)})
    ),
    "doubles.mat": case(
        lambda path: io.savemat(path, {"t": MIXED.to_numpy().T, "zone": 1.0 * NUMBERS}),
        ids="zone",
        workplaces_in_rows=True,
    ),
    "v7.3.mat": case(matlab_7_3),
    "v7.3 cells.mat": case(lambda path: matlab_7_3(path, "cell")),
    "v7.3 letters.mat": case(lambda path: matlab_7_3(path, "char")),
    "plain.npy": case(lambda path: np.save(path, GAPS)),
    "by column.npy": case(lambda path: np.save(path, np.asfortranarray(TIMES, ">f4"))),
    "coded.npy": case(lambda path: np.save(path, np.minimum(TIMES, 2**31 - 1).astype("f4"))),
    "ids.npz": case(lambda path: np.savez_compressed(path, t=MIXED.to_numpy(), ids=list(MIXED))),
    "long.parquet": case(LONG.to_parquet),
    "indexed.parquet": case(LONG.set_index(["from_id", "to_id"]).to_parquet),
    "numbers.parquet": case(LONG.astype({"from_id": int, "to_id": float}).to_parquet),
    "wide.parquet": case(MIXED.to_parquet),
    "counted.parquet": case(pd.DataFrame(TIMES).to_parquet),
    "long.dta": case(LONG.to_stata),
    "wide.dta": case(MIXED.add_prefix("to_").rename_axis("id").to_stata),
    "counted.dta": case(MIXED.set_axis([f"v{k}" for k in range(2, 7)], axis=1).to_stata),
    "long.xlsx": case(LONG.to_excel),
    "bare.xlsx": case(lambda path: FRAME.to_excel(path, index=False, header=False)),
    "notes first.xlsx": case(lambda path: workbook(path, pd.DataFrame({"note": ["none yet"]}))),
    "sheets.xlsx": case(workbook, matrix="car"),
}


@pytest.mark.parametrize("name", FILES)
@pytest.mark.notices(
    "only for the fastest path", "is read", "one side only", "own row numbers", "is taken as block"
)
def test_each_producer_gives_the_same_minutes(tmp_path, name):
    write, options = FILES[name]
    write(tmp_path / name)
    np.testing.assert_allclose(read(tmp_path / name, **options), TIMES, rtol=1e-15)


IN_PYTHON = {
    "long": LONG,
    "series": LONG.set_index(["from_id", "to_id"]).travel_time,
    "wide": MIXED,
    "numbered": MIXED.set_axis(NUMBERS)[IDS],
    "id column": MIXED.assign(id=MIXED.index).reset_index(drop=True),
    "bare frame": pd.DataFrame(GAPS),
    "array": GAPS,
    "masked": np.ma.masked_equal(np.nan_to_num(GAPS), 0),
    "lists": GAPS.tolist(),
}


@pytest.mark.parametrize("form", IN_PYTHON)
def test_frames_and_arrays_are_read_and_left_alone(form):
    before = repr(IN_PYTHON[form])
    np.testing.assert_array_equal(read(IN_PYTHON[form]), TIMES)
    assert repr(IN_PYTHON[form]) == before


def cut_short(write):
    def damaged(path):
        write(path)
        path.write_bytes(path.read_bytes()[:-60])

    return damaged


REFUSED = {
    "a.npy holds pickled": lambda path: np.save(path, TIMES.astype(object)),
    "a.npz: id holds pickled": lambda path: np.savez(path, t=TIMES, id=np.array(IDS, object)),
    "a.npz has 4 ids for 5 rows": lambda path: np.savez(path, t=TIMES, id=IDS[1:]),
    "a.npz holds 2 square.*option matrix.*bus": lambda path: np.savez(path, car=TIMES, bus=TIMES),
    "a.npz is a sparse": lambda path: sparse.save_npz(path, sparse.csr_array(TIMES)),
    "a.mat is a sparse": lambda path: io.savemat(path, {"t": sparse.csc_array(TIMES)}),
    "a.npy has 4 rows and 5 columns": lambda path: np.save(path, TIMES[1:]),
    "a.npy has type complex": lambda path: np.save(path, GAPS * 1j),
    "a.mat, row of block 012, column of block 011: -1 is negative": lambda path: io.savemat(
        path, {"t": np.where(TIMES == 20.5, -1, TIMES)}
    ),
    "a.omx has the lookups a, b": lambda path: omx(path, {"a": NUMBERS, "b": NUMBERS[::-1]}),
    "a.omx has ids that are not among": lambda path: omx(path, {"zone": NUMBERS - 10}),
    "a.json holds the router's error.*Too many": as_json({"code": "TooBig", "message": "Too many"}),
    "a.xlsx has the sheets 'Bus', 'Car'.*option matrix": workbook,
    "a.json has neither": as_json({"distances": SECONDS}),
    r"a.json: durations\[1\] has 1 times": as_json({"durations": [[0, 1], [1]]}),
    r"a.json .*got `str`.*durations\[0\]\[0\]": as_json({"durations": [["1"]]}),
    "a.json.* each pair": as_json({"sources_to_targets": VERBOSE + VERBOSE[:1]}),
    "a.csv has 2 columns.*option matrix": LONG.assign(minutes=1).to_csv,
    "a.parquet, row 1, column to_id: the empty": LONG.replace({"to_id": {"013": None}}).to_parquet,
    "a.parquet, row 1.*not a number": LONG.assign(travel_time=pd.Timedelta("5min")).to_parquet,
    "a.npy is not a readable": cut_short(FILES["plain.npy"][0]),
    "a.mat is not a readable": cut_short(matlab_7_3),
    "a.parquet is not a readable": cut_short(LONG.to_parquet),
    "a.json is not a readable reply.*line 1": cut_short(FILES["osrm.json"][0]),
}


@pytest.mark.parametrize("cause", REFUSED)
def test_a_refusal_names_the_file_and_the_cause(tmp_path, cause):
    path = tmp_path / ("a." + "".join(filter(str.isalpha, cause[2:].split()[0].split(".")[0])))
    REFUSED[cause](path)
    with pytest.raises(InputError, match=cause):
        read(path)


def test_counted_columns_that_could_be_ids_are_refused():
    frame = MIXED.set_axis(list("31524")).set_axis([f"v{k}" for k in range(1, 6)], axis=1)
    with pytest.raises(InputError, match="could be counted"):
        read(frame, list("12345"))
    with pytest.raises(InputError, match="could be ids"):
        read(pd.DataFrame(TIMES, columns=ORDER), list("01234"))


NOTED = {
    "ArcGIS's own row numbers": (arcgis(""), {}),
    "only for the fastest path": (renamed("origin_id", "destination_id", "total_cost"), {}),
    "is not transposed": (LONG, {"workplaces_in_rows": True}),
    "suggests homes in rows": (FRAME.rename_axis("origin"), {"workplaces_in_rows": True}),
    "round trips in hours are converted": (FRAME / 30, {"unit": "hours", "round_trip": True}),
    "5 blocks cannot be reached from themselves": (TIMES + np.diag([np.inf] * 5), {}),
}


@pytest.mark.parametrize("note", NOTED)
@pytest.mark.notices("implausible.*as stated")
def test_doubts_are_reported(note):
    with pytest.warns(DataNotice, match=note):
        read(NOTED[note][0], **NOTED[note][1])


@pytest.mark.notices("no time within the block itself")
def test_zero_as_a_code_cuts_no_block_off_from_itself():
    hollow = np.where(np.eye(5), 0, TIMES)
    with pytest.warns(DataNotice, match=r"1 of 25 pairs are unreachable \(1 coded 0\)"):
        minutes = read(np.nan_to_num(hollow, posinf=0), unreachable=0)
    np.testing.assert_array_equal(minutes, hollow)


@pytest.mark.parametrize(
    "option", [{"unit": "days"}, {"round_trip": "no"}, {"ids": "a,b,c"}, {"unreachable": "-1"}]
)
def test_bad_options_are_named(option):
    with pytest.raises(InputError, match=next(iter(option))):
        TimeOptions(**option)


def test_flows_may_have_options_of_their_own(tmp_path):
    counts = np.arange(25.0).reshape(5, 5)
    np.save(tmp_path / "flows.npy", counts.T)
    pairs = read_flows(tmp_path / "flows.npy", FRAME, flow_options={"workplaces_in_rows": True})
    np.testing.assert_array_equal(pairs.commuters, counts.ravel())
    np.testing.assert_array_equal(pairs.travel_time, TIMES.ravel())


def test_the_german_files_as_published(data):
    folder, options = data / "germany", TimeOptions(round_trip=True, workplaces_in_rows=True)
    times, flows = (
        folder / "original" / f for f in ("roundtrip_time_base.csv", "commuting_wide.csv")
    )
    ids = list(pd.read_csv(folder / "blocks.csv", dtype=str).id)
    # The clean file has six decimals.
    clean = read(folder / "minutes.csv", ids)
    np.testing.assert_allclose(read_travel_times(times, ids, options=options), clean, 0, 5.1e-7)
    pd.testing.assert_frame_equal(
        read_flows(flows, times, **vars(options)),
        read_flows(folder / "flows.csv", folder / "minutes.csv"),
        rtol=0,
        atol=5.1e-7,
    )
