"""Empty blocks that round a city's size up change nothing."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import jaxarsw as arsw
from jaxarsw.city import padding


@given(st.integers(1, 10**7))
def test_a_size_is_rounded_up_by_an_eighth_at_most(count):
    size = padding.rounded_up(count)
    assert count <= size <= max(count + 63, count * 9 / 8)
    assert padding.rounded_up(size) == size


@pytest.mark.notices("taken from the flows", "nu is 0")
def test_padding_changes_no_field(city, base, east, monkeypatch):
    flows = sparse.coo_array(np.round(base.commuting_flows()))

    def solved():
        observed = arsw.invert(city.replace(wedge=east), wages=east, flows=flows, flow_weight=0.5)
        shock = arsw.Shock(east, travel_time=0.9 * city.travel_time)
        new = arsw.counterfactual(observed, shock, "open", floor_supply_elasticity=east / 9)
        return jax.tree.leaves(
            (observed.to_frame().to_numpy(), new.to_frame().to_numpy(), new.tipping)
        )

    padded = solved()
    monkeypatch.setattr(padding, "rounded_up", lambda count: count)
    for ours, plain in zip(padded, solved(), strict=True):
        np.testing.assert_allclose(np.asarray(ours, float), np.asarray(plain, float), rtol=1e-7)
