"""An interval from draws is given only if the failed ones could not have filled its tails."""

import numpy as np
import pandas as pd
import pytest

import jaxarsw as arsw
from jaxarsw.analysis.uncertainty import with_draws


@pytest.mark.parametrize(("failed", "ends"), [(4, [2.5, 97.5]), (30, [np.nan, np.nan])])
def test_many_failed_draws_leave_no_interval(failed, ends):
    values = np.r_[np.arange(101.0), np.full(failed, np.nan)]
    table = pd.DataFrame({"standard_error": [29.0]})
    with pytest.warns(arsw.DataNotice, match=f"{failed} of {101 + failed} draws"):
        found = with_draws(table, [values], np.isfinite(values), (0.025, 0.975))
    np.testing.assert_allclose(found.loc[0, ["draws_lower", "draws_upper"]], ends)
