"""The same blocks in every format, each written by the format's usual library."""

import json
import zipfile

import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

from jaxarsw import DataNotice, InputError, read_city
from jaxarsw.io.blocks.files import BlockFiles, read_distances
from jaxarsw.io.blocks.read import read_blocks
from jaxarsw.io.blocks.shock import read_factors
from jaxarsw.io.tables import excel, gis
from jaxarsw.io.tables import formats as containers

geopandas, h5py, openpyxl, pyproj, shapely = map(
    pytest.importorskip, ("geopandas", "h5py", "openpyxl", "pyproj", "shapely")
)
pytestmark = [
    pytest.mark.filterwarnings("ignore:Column names longer", "ignore:Normalized/laundered"),
    pytest.mark.notices("no workers in", "the shapes give"),
]

BLOCKS = pd.DataFrame(
    {
        "id": ["007", "Köln", "=1+1"],
        "floor_price": [7.125, 1 / 3, 1.234],
        "workers": [1200, 0, 5],
        "residents": [30, 2500, 1],
        "area": [1e4, 2e4, 3e4],
    }
)
WEST, SOUTH = 390_000, 5_820_000  # Berlin, in UTM zone 33
BOXES = [shapely.box(WEST + 1000 * k, SOUTH, WEST + 1100 * k + 100, SOUTH + 100) for k in range(3)]
LAYER = geopandas.GeoDataFrame(BLOCKS, geometry=BOXES, crs=32633)
CENTRES = {"x": WEST + np.array([50, 1100, 2150]), "y": np.full(3, SOUTH + 50)}


def read(sources, **options):
    return read_blocks(BlockFiles.of(sources, **options))


def assert_same(found, expected=BLOCKS):
    assert found["ids"] == list(expected["id"])
    for name in expected.columns[1:]:
        # Excel and dBase keep 15 digits.
        np.testing.assert_allclose(found[name], expected[name], rtol=1e-14)


def vectors(frame):
    return {name: frame[name].to_numpy()[:, None] for name in frame}


def save_7_3(path, variables):
    """As MATLAB does: HDF5 after a header, axes reversed, and text as cells of UTF-16."""

    def put(group, name, value):
        if isinstance(value, dict):
            struct = group.create_group(name)
            for key, member in value.items():
                put(struct, key, member)
            return struct
        kind = "double"
        if isinstance(value, str):
            kind, value = "char", np.frombuffer(value.encode("utf-16-le"), "<u2")[None]
        elif value.dtype == object:
            cells = group.file.require_group("#refs#")
            links = [[put(cells, str(len(cells)), text).ref] for text in value.ravel()]
            kind, value = "cell", np.array(links, h5py.ref_dtype)
        group.create_dataset(name, data=value.T).attrs["MATLAB_class"] = np.bytes_(kind)
        return group[name]

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            put(file, name, value)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def zipped(path):
    LAYER.to_file(path.with_suffix(".shp"))
    with zipfile.ZipFile(path, "w") as archive:
        for suffix in (".shp", ".shx", ".dbf", ".prj", ".cpg"):
            archive.write(path.with_suffix(suffix), f"folder/blocks{suffix}")


WRITERS = {
    "plain.xlsx": lambda path: BLOCKS.to_excel(path, index=False),
    "offset.xlsx": lambda path: BLOCKS.to_excel(path, startrow=3, startcol=2),
    "plain.parquet": BLOCKS.to_parquet,
    "indexed.parquet": BLOCKS.set_index("id").to_parquet,
    "categories.parquet": BLOCKS.astype({"id": "category"}).to_parquet,
    "misnamed.csv": BLOCKS.to_parquet,
    "geo.parquet": LAYER.to_parquet,
    "old.dta": lambda path: BLOCKS.to_stata(path, version=114),
    "new.dta": lambda path: BLOCKS.to_stata(path, version=118),
    "5.mat": lambda path: savemat(path, vectors(BLOCKS) | {"n": 3, "times": np.eye(3)}),
    "struct.mat": lambda path: savemat(path, {"city": vectors(BLOCKS)}, do_compression=True),
    "73.mat": lambda path: save_7_3(path, vectors(BLOCKS) | {"times": np.eye(3)}),
    "struct73.mat": lambda path: save_7_3(path, {"city": vectors(BLOCKS)}),
    "blocks.gpkg": LAYER.to_file,
    "blocks.geojson": LAYER.to_crs(4326).to_file,
    "blocks.shp": LAYER.to_file,
    "blocks.zip": zipped,
}


@pytest.mark.parametrize("name", WRITERS)
def test_each_format_gives_the_same_blocks_and_is_refused_if_cut_short(tmp_path, name):
    WRITERS[name](path := tmp_path / name)
    assert_same(read(path))
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.raises(InputError, match=name):
        read(path)


@pytest.mark.parametrize(
    "frame",
    [
        BLOCKS,
        BLOCKS.set_index("id"),
        BLOCKS.set_index("id").rename_axis(None),
        LAYER,
        BLOCKS.convert_dtypes(),
        BLOCKS.astype(object),
        BLOCKS.astype(str),
    ],
)
def test_data_frames(frame):
    assert_same(read(frame))


def test_ids_stored_as_numbers_keep_every_digit_or_are_refused():
    ids = [60014001001007, 60014001001008, 5]
    for kind in (int, float):
        assert read(BLOCKS.assign(id=np.array(ids, kind)))["ids"] == list(map(str, ids))
    with pytest.raises(InputError, match=r"row 1, column id.*more digits than its type"):
        read(BLOCKS.assign(id=np.array(ids, np.float32)))
    with pytest.raises(InputError, match="row 2, column id: the empty cell"):
        read(BLOCKS.assign(id=[1, None, 2]))


def test_a_stored_number_is_never_read_with_the_decimal_comma_of_text_beside_it():
    with pytest.raises(InputError, match=r"row 3, column floor_price.*decimal comma"):
        read(BLOCKS.assign(floor_price=["7,5", 2, 1.234]))
    assert read(BLOCKS.assign(area=["7,5", "1", "2"]))["floor_price"][2] == 1.234


@pytest.mark.notices("is read, for its columns", "leading zeros", "leaves out")
def test_sheets(tmp_path):
    with pd.ExcelWriter(path := tmp_path / "book.xlsx") as book:
        pd.DataFrame({"About": ["Blocks"]}).to_excel(book, sheet_name="Notes")
        BLOCKS.to_excel(book, sheet_name="Now", index=False, startrow=2)
        book.sheets["Now"]["A1"] = "Workers and residents"
        BLOCKS.assign(workers=[1, "many", 2]).to_excel(book, sheet_name="Later", startrow=2)
        pd.DataFrame({"id": [7], "amenity": [1.1]}).to_excel(book, sheet_name="Plan", index=False)
    assert_same(read(path, sheet="now"))
    assert list(read_factors(path, ["1", "007"])["amenity"]) == [1, 1.1]
    for sheet, cause in {
        None: "more than one sheet.*'Now', 'Later'.*option sheet",
        "Never": "no sheet 'Never'. It has 'Notes'",
        "Later": "sheet Later, row 5, column workers: 'many' is not a number",
    }.items():
        with pytest.raises(InputError, match=cause):
            read(path, sheet=sheet)


def test_a_formula_without_a_result_is_not_a_missing_value(tmp_path):
    BLOCKS.assign(distance=[1, "=B2*2", None]).to_excel(path := tmp_path / "a.xlsx", index=False)
    with pytest.raises(InputError, match=r"row 3, column distance: '=B2\*2' is not a number"):
        read_distances([path], "distance", list(BLOCKS["id"]))


@pytest.mark.parametrize(
    ("name", "module", "limit"),
    [
        ("plain.xlsx", excel, "MAX_UNPACKED"),
        ("plain.xlsx", excel, "MAX_SHEET_CELLS"),
        ("blocks.zip", gis, "MAX_BYTES"),
        ("blocks.gpkg", gis, "MAX_FEATURES"),
        *((name, containers, "MAX_CELLS") for name in ("plain.parquet", "5.mat", "73.mat")),
    ],
)
def test_limits(tmp_path, monkeypatch, name, module, limit):
    WRITERS[name](path := tmp_path / name)
    # Between the workbook's size when packed and when unpacked.
    monkeypatch.setattr(module, limit, path.stat().st_size + 1 if "PACKED" in limit else 2)
    with pytest.raises(InputError, match=f"{name}.*the limit"):
        read(path)


@pytest.mark.parametrize("save", [savemat, save_7_3])
@pytest.mark.notices("has no ids", "of the matrices", "an area of 1")
def test_the_berlin_toolkits_cities(tmp_path, save):
    numbers = BLOCKS.drop(columns="id").astype(float)
    late = numbers.set_axis(["floor06", "empwpl06", "emprsd06", "area06"], axis=1)
    early = numbers.iloc[:2, :3].set_axis(["floor86rw", "empwpl86rw", "emprsd86rw"], axis=1)
    times = {"tt06": np.arange(9.0).reshape(3, 3), "tt86rw": np.array([[1.0, 8], [9, 2]])}
    save(path := tmp_path / "berlin.mat", vectors(late) | vectors(early) | times)
    for year, name in (("2006", "tt06"), ("1986", "tt86rw")):
        np.testing.assert_array_equal(read_city(path, path, sheet=year).travel_time, times[name])
    expected = BLOCKS.assign(id=["1", "2", "3"])
    assert_same(read(path, sheet="2006"), expected)
    with pytest.warns(DataNotice, match="all blocks get an area of 1"):
        assert_same(read(path, sheet=1986), expected[:2].assign(area=1))
    assert_same(read([path, LAYER[["geometry"]][:2]], sheet="1986"), expected[:2])
    with pytest.raises(InputError, match=r"more than one table.*'2006', '1986'"):
        read(path)


def test_vectors_of_different_lengths(tmp_path):
    savemat(path := tmp_path / "a.mat", vectors(BLOCKS) | {"area": np.ones(4)})
    with pytest.raises(InputError, match=r"one length.*area has 4"):
        read(path)


@pytest.mark.parametrize("crs", [32633, 4326, 3857, "+proj=utm +zone=33 +datum=WGS84 +units=ft"])
def test_shapes_give_area_and_centres_in_true_metres(crs):
    found = read(LAYER.drop(columns="area").to_crs(crs))
    # UTM itself shrinks areas here by 0.05%.
    np.testing.assert_allclose(found["area"], BLOCKS["area"], rtol=1e-3)
    for name, expected in CENTRES.items():
        np.testing.assert_allclose(found[name], expected, atol=0.01, rtol=0)


def test_a_joined_layer_is_aligned_by_id():
    found = read([BLOCKS.drop(columns="area"), LAYER[["id", "geometry"]].iloc[[2, 0, 1]]])
    assert_same(found, BLOCKS.assign(**CENTRES))


@pytest.mark.notices("converted to x and y", "too small to be metres")
def test_longitude_and_latitude_are_converted_or_refused():
    east, north = pyproj.Transformer.from_crs(32633, 4326, always_xy=True).transform(
        **{2 * name: values for name, values in CENTRES.items()}
    )
    degrees = BLOCKS.assign(x=east, y=north)
    for found in (
        read(BLOCKS.assign(Lon=east, Lat=north)),
        read(degrees, columns={"longitude": "x", "latitude": "y"}),
        read(LAYER.assign(x=east, y=north)),
    ):
        np.testing.assert_allclose([found["x"], found["y"]], list(CENTRES.values()), rtol=1e-9)
    assert "x" not in read(degrees, columns={"x": "", "y": ""})
    with pytest.raises(InputError, match=r"too small to be metres.*columns=..longitude"):
        read(degrees)
    with pytest.raises(InputError, match="'100' is not a latitude"):
        read(BLOCKS.assign(lon=east, lat=100))


@pytest.mark.notices("converted to x and y")
def test_distances_across_the_date_line_are_true():
    found = read(BLOCKS.assign(lon=[179.99, -179.99, 179.9], lat=-17.0))
    *_, metres = pyproj.Geod(ellps="WGS84").inv(179.99, -17, -179.99, -17)
    assert np.hypot(*(np.diff(found[n])[0] for n in "xy")) == pytest.approx(metres, rel=2e-3)


BARE = LAYER.drop(columns="area")
BAD_SHAPES = {
    "no coordinate system": BARE.to_crs(4326).set_crs(None, allow_override=True),
    "should be in longitude and latitude": BARE.set_crs(4326, allow_override=True),
    "block Köln has no polygon": BARE.set_geometry([BOXES[0], None, BOXES[2]], crs=32633),
}


@pytest.mark.parametrize("cause", BAD_SHAPES)
@pytest.mark.notices("no readable shape")
def test_shapes_that_cannot_be_measured(cause):
    with pytest.raises(InputError, match=f"^The data frame.*{cause}"):
        read(BAD_SHAPES[cause])


def test_a_block_with_no_shape_is_reported():
    with pytest.warns(DataNotice, match="no readable shape in rows 2"):
        found = read(LAYER.set_geometry([BOXES[0], None, BOXES[2]], crs=32633))
    assert list(np.isnan(found["x"])) == [False, True, False]


def test_layers_and_their_keys(tmp_path):
    path, numbered = tmp_path / "city.gpkg", LAYER.assign(id=[5, 6, 9])
    numbered.to_file(path, layer="old", FID="id")
    LAYER.to_file(path, layer="new")
    assert read(path, layer="old")["ids"] == ["5", "6", "9"]
    with pytest.raises(InputError, match=r"more than one layer.*option layer"):
        read(path)
    for ids in ([5, 6, 9], ["2020-01-02", "2020-01-03", "2020-01-04"]):
        features = LAYER.drop(columns="id").to_crs(4326).to_geo_dict()
        for feature, name in zip(features["features"], ids, strict=True):
            feature["id"] = name
        (path := tmp_path / "city.json").write_text(json.dumps(features))
        assert read(path)["ids"] == list(map(str, ids))


@pytest.mark.notices("invalid shapes are repaired")
def test_west_berlins_shapes_match_its_published_areas(data):
    table = pd.read_csv(data / "berlin/blocks.csv").query("west == 1")
    counts = dict.fromkeys(("floor_price", "workers", "residents"), "FINHALT")
    path = data / "berlin/WestBerlin4matlab.shp"
    found = read(path, columns=counts | {"id": "SCHLUESSEL"})
    assert len(found["ids"]) == len(table)
    assert np.median(found["area"] / found["workers"]) == pytest.approx(1, abs=1e-3)
