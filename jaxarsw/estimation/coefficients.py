"""What the result of every regression shares with the other estimates."""

import pandas as pd

from ..result import Result


class Coefficients(Result):
    """A result with estimates and their standard errors, under the same labels."""

    def _coefficients(self) -> tuple[pd.Series, pd.Series]:
        raise NotImplementedError

    @property
    def params(self) -> pd.Series:
        """The estimates, by name."""
        return self._coefficients()[0].rename("estimate").copy()

    @property
    def standard_errors(self) -> pd.Series:
        """The standard errors of `params`. One that cannot be estimated is NaN."""
        return self._coefficients()[1].rename("standard_error").copy()

    @property
    def converged(self) -> bool:
        """Always true, since a regression that does not converge raises `ConvergenceError`."""
        return True
