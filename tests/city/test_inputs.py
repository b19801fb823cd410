import subprocess
import sys

import jax
import numpy as np
import pandas as pd
import pytest

import jaxarsw as arsw


def changed(values, value):
    values = np.array(values)
    values[3] = value
    return values


@pytest.mark.parametrize(
    ("field", "value", "message"),
    [
        ("workers", -1, "workers is negative in block B04"),
        ("residents", np.nan, "residents is missing or infinite in block B04"),
        ("area", 0, "area is zero in block B04"),
        ("floor_price", 0, "floor_price is zero in block B04"),
        ("travel_time", -2, "negative .* from block B04"),
        ("ids", "B01", "Duplicate block ids: B01"),
    ],
)
def test_bad_data_name_the_block(city, field, value, message):
    with pytest.raises(arsw.InputError, match=message):
        city.replace(**{field: changed(getattr(city, field), value)})


@pytest.mark.parametrize(
    "bad", [{"alpha": 1}, {"epsilon": 0.5}, {"nu": 0}, {"rho": -1}, {"eta": np.nan}, {"mu": "a"}]
)
def test_parameters_out_of_range_are_named(bad):
    with pytest.raises(arsw.InputError, match=f"parameter {next(iter(bad))} is"):
        arsw.Params(**bad)


def test_bad_shocks_and_options_are_refused(base):
    with pytest.raises(arsw.InputError, match="nu must be one number"):
        arsw.invert(base.city, arsw.Params(nu=np.array([0.1, 0.2])))
    with pytest.raises(arsw.InputError, match=r"amenity has shape \(3,\)"):
        arsw.counterfactual(base, arsw.Shock(amenity=np.ones(3)))
    with pytest.raises(arsw.InputError, match="productivity is negative"):
        arsw.Shock(productivity=-1)
    with pytest.raises(arsw.InputError, match="'closed' or 'open'"):
        arsw.counterfactual(base, closure="ajar")


def test_unequal_totals_are_rescaled_and_reported(city, base):
    with pytest.warns(arsw.DataNotice, match=r"rescaled by 0\.5"):
        doubled = arsw.invert(city.replace(workers=2 * city.workers))
    np.testing.assert_allclose(doubled.wage, base.wage, rtol=1e-9)


def test_importing_touches_nothing_and_32_bits_are_refused():
    program = (
        "import jax, jaxarsw;"
        "assert not jax.config.jax_enable_x64 and not jax.live_arrays();"
        "jaxarsw.invert(jaxarsw.synthetic_city(5))"
    )
    run = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert 'jax.config.update("jax_enable_x64", True)' in run.stderr.splitlines()[-1]


def test_inputs_print_in_a_few_lines(city, base, east):
    shock = arsw.Shock(east, travel_time=city.travel_time)
    for given in (city, base.fundamentals(), shock, arsw.Params(nontraded_work=0.1)):
        assert len(repr(given).splitlines()) <= 6
        jax.eval_shape(lambda traced: repr(traced) and None, given)
    assert "from 1 to 1.1" in repr(shock)
    assert "not given" in repr(city.replace(floor_price=None))
    assert eval(repr(arsw.Params(eta=0)), vars(arsw)).to_dict() == arsw.Params(eta=0).to_dict()


def test_labels_in_another_order_are_refused(city, base):
    table = city.to_frame()
    minutes = pd.DataFrame(np.asarray(city.travel_time), city.index, city.ids)
    factor, turned = table.area / table.area, table.area[::-1]
    for misordered in (
        lambda: city.replace(area=turned),
        lambda: city.replace(travel_time=minutes.iloc[:, ::-1]),
        lambda: base.fundamentals().replace(floor_space=turned),
        lambda: arsw.counterfactual(base, arsw.Shock(amenity=factor[::-1])),
        lambda: arsw.counterfactual(base, arsw.Shock(travel_time=minutes[::-1])),
        lambda: arsw.counterfactual(base, floor_supply_elasticity=factor[::-1]),
        lambda: arsw.decompose(base, arsw.Shock(wedge=factor[::-1])),
    ):
        with pytest.raises(arsw.InputError, match=r"another order.*B40 stands where B01 belongs"):
            misordered()
    np.testing.assert_array_equal(city.replace(area=table.area).area, city.area)
    assert jax.tree.structure(arsw.Shock(factor)) == jax.tree.structure(arsw.Shock())
