"""One way to use every model. Shapes are those of each model's own tests, to compile once."""

import dataclasses
import functools
import json
import zipfile
from collections.abc import Mapping

import jax
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import jaxarsw as arsw
from jaxarsw import landuse, migration, model_2010, trade
from jaxarsw.io.results import tagged
from jaxarsw.io.results.archive import read_archive, write_archive

pytestmark = pytest.mark.notices(
    "fitted to farmland rents", "twenty French ones", "lies on a bound"
)

DECADES = np.arange(19)
SERIES = {"year": 1840 + 10 * DECADES, "theta_rural": 1.18**DECADES}
SERIES |= {"theta_urban": 1.15**DECADES, "population": 1.03**DECADES}


def calibrated(get):
    world = get("world")
    shares = (world.economy.sectors, world.economy.spending_shares)
    return trade.calibrate(*world[1:], *shares, reference="C01", method="ols")


INPUTS = {
    "france": lambda get: arsw.read_land_use(pd.DataFrame(SERIES)),
    "world": lambda get: trade.simulate(),
    "country": lambda get: migration.simulate(),
}
RESULTS = {
    "invert": lambda get: arsw.invert(get("city")),
    "counterfactual": lambda get: arsw.counterfactual(get("invert"), get("shock")),
    "2010 invert": lambda get: model_2010.invert(get("city")),
    "2010 counterfactual": lambda get: model_2010.counterfactual(get("2010 invert"), get("shock")),
    "2010 solve": lambda get: get("2010 counterfactual").baseline,
    "landuse solve": lambda get: landuse.solve(get("france").economy),
    "landuse values": lambda get: landuse.land_values(get("landuse solve")),
    "landuse estimate": lambda get: landuse.estimate(get("france").economy, free="c", starts=1),
    "trade solve": lambda get: trade.solve(get("world").economy),
    "trade counterfactual": lambda get: trade.counterfactual(
        get("world").flows, 0.9, sectors=get("world").economy.sectors
    ),
    "trade calibrate": calibrated,
    "trade gravity": lambda get: get("trade calibrate").gravity,
    "trade convergence": lambda get: trade.convergence(
        get("world").economy, trade.simulate(catch_up=0.3).economy
    ),
    "migration costs": lambda get: migration.estimate_trade_costs(get("country").country),
    "migration economy": lambda get: get("country").economy,
    "migration solve": lambda get: get("migration opening").trade,
    "migration opening": lambda get: migration.opening(get("migration economy")),
}


@pytest.fixture(scope="module")
def get(city, east):
    @functools.cache
    def get(name):
        given = {"city": lambda _: city, "shock": lambda _: arsw.Shock(productivity=east)}
        return (given | INPUTS | RESULTS)[name](get)

    return get


def assert_same(new, old):
    """To the last bit, all the way down."""
    if dataclasses.is_dataclass(old):
        assert type(new) is type(old)
        for field in dataclasses.fields(old):
            assert_same(getattr(new, field.name), getattr(old, field.name))
    elif isinstance(old, pd.DataFrame):
        pd.testing.assert_frame_equal(new, old, check_exact=True, check_index_type=True)
    elif isinstance(old, pd.Series):
        pd.testing.assert_series_equal(new, old, check_exact=True, check_index_type=True)
    elif isinstance(old, Mapping):
        assert list(new) == list(old)
        for key in old:
            assert_same(new[key], old[key])
    else:
        np.testing.assert_array_equal(new, old)


@pytest.mark.parametrize("name", RESULTS)
def test_every_result_prints_draws_saves_and_exports(get, name, tmp_path):
    result = get(name)
    assert len(repr(result).splitlines()) <= 25
    result.save(tmp_path / "result.zip")
    loaded = arsw.load(tmp_path / "result.zip")
    assert_same(loaded, result)
    assert repr(loaded) == repr(result)
    assert json.loads(json.dumps(loaded.summary())) == result.summary()
    figure = loaded.plot()
    assert isinstance(figure, Figure) and figure.axes[0].has_data()
    loaded.export(tmp_path / "table.parquet")
    table = result.to_frame().reset_index()
    pd.testing.assert_frame_equal(pd.read_parquet(tmp_path / "table.parquet"), table)
    loaded.export(tmp_path / "table.csv")
    assert list(pd.read_csv(tmp_path / "table.csv")) == list(table)


@pytest.mark.parametrize(
    ("name", "use"),
    [
        ("2010 invert", lambda x, get: model_2010.counterfactual(x, get("shock"))),
        ("landuse solve", lambda x, _: landuse.land_values(x)),
        ("trade calibrate", lambda x, _: trade.solve(x.economy)),
        ("migration economy", lambda x, _: migration.solve(x)),
    ],
)
def test_a_loaded_result_gives_what_the_original_gave(get, name, use, tmp_path):
    arsw.save(get(name), tmp_path / "result.zip")
    assert_same(use(arsw.load(tmp_path / "result.zip"), get), use(get(name), get))


@pytest.mark.parametrize(
    "name", ["landuse estimate", "trade gravity", "trade convergence", "migration costs"]
)
def test_estimates_share_their_names(get, name):
    fit = get(name)
    assert fit.converged is True
    assert len(fit.standard_errors) and set(dict(fit.standard_errors)) <= set(fit.params.to_dict())


@pytest.mark.parametrize(
    ("name", "field"),
    [
        ("counterfactual", "wage"),
        ("2010 counterfactual", "wage"),
        ("trade counterfactual", "welfare"),
        ("migration opening", "skill_premium"),
    ],
)
def test_changes_give_ratios(get, name, field):
    np.testing.assert_allclose(get(name).ratio(field), get(name).to_frame()[f"{field}_ratio"])


def test_inputs_print_briefly(get):
    world = get("world")
    inputs = [*map(get, INPUTS), world.flows, world.economy, world.economy.sectors]
    inputs += [get("france").economy, get("country").country, migration.Params()]
    assert max(len(repr(each)) for each in inputs) < 200
    assert repr(landuse.Params(c=0.5)).count("\n") <= 5 and "c=0.5," in repr(landuse.Params(c=0.5))
    assert "72 countries in 20 sectors" in repr(world.flows)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"type": "trade.flows"', '"type": "os.system"', "newer jaxarsw"),
        ('"reference"', '"base"', "newer jaxarsw"),
        ('"type": "frame"', '"kind": "frame"', "damaged"),
        ('"observations"', '"count"', "damaged"),
    ],
)
def test_an_altered_file_is_refused(get, tmp_path, old, new, message):
    get("trade gravity").save(tmp_path / "a.zip")
    with zipfile.ZipFile(tmp_path / "a.zip") as a, zipfile.ZipFile(tmp_path / "b.zip", "w") as b:
        for name in a.namelist():
            content = a.read(name)
            b.writestr(name, content.decode().replace(old, new) if "json" in name else content)
    with pytest.raises(arsw.InputError, match=message):
        arsw.load(tmp_path / "b.zip")


def test_any_labels_and_gaps_come_back(tmp_path):
    labels = ["npy", "type", "city", "../é"]
    table = pd.DataFrame({"npy": ["a", None], 3: [np.inf, np.nan], "n": [1, 2]}, ["007", "=1"])
    table["year"] = pd.array([1900, None], "Int64")
    value = dict(zip(labels, [table, table[3], -np.inf, jax.numpy.arange(2.0)], strict=True))
    write_archive(tmp_path / "a.zip", {"value": tagged.encode(value, None)})
    assert_same(tagged.decode(read_archive(tmp_path / "a.zip", "city")["value"], None), value)
