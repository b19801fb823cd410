"""The appendix's sensitivity analysis and extensions (B.3)."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from ..advice import option
from ..errors import ConvergenceError, InputError, notice
from ..inputs.labels import Numbers
from ..numerics.arrays import Scalar, Vector, is_traced, nan_unless
from ..numerics.derivatives.implicit import implicit
from ..numerics.newton import newton
from .economy import Economy, rows_of
from .equilibrium import require_economy, solve
from .params import Params, one_params
from .published import AREA_YEAR, are_french
from .results import year_weights

_TOLERANCE = 1e-8  # of the log of urban area
_MAX_SOLVES, _MAX_FAILURES = 40, 5


class Extension(NamedTuple):
    changes: dict[str, float]
    # The authors' a for France, from which the search for a starts. Without one, a and the
    # baseline's productivities are kept.
    french_a: Scalar | None = None
    net_of_agglomeration: bool | None = None  # None leaves it alone


EXTENSIONS = {
    "sigma-low": Extension({"sigma": 0.5}),
    "sigma-high": Extension({"sigma": 2.0}),
    "omega-low": Extension({"omega": 0.33}),
    "omega-high": Extension({"omega": 3.0}),
    "flat-supply": Extension({"eps_0": 3.0, "eps_r": 3.0}),
    "congestion": Extension({"mu": 0.05}, 1.6),
    "agglomeration": Extension({"lambda_": 0.05}, Params().a, False),
    "aggregate-agglomeration": Extension({"lambda_": 0.05}, 1.75, True),
    "commuting-distance": Extension({"d_0": 0.05, "d_1": 2.0}, 2.29),
}


def extension(
    name: str, economy: Economy, params: Params | None = None, *, area_year: float | None = None
) -> tuple[Economy, Params]:
    """The inputs of `solve` for one of the appendix's extensions of a baseline (B.3).

    Args:
        name: "sigma-low", "sigma-high", "omega-low", "omega-high" or "flat-supply", which keep the
            baseline's regional productivities; or "congestion", "agglomeration",
            "aggregate-agglomeration" or "commuting-distance", which fit them again, and fit the
            commuting cost `a` so that `relative_city_area` stays the baseline's.
        economy: The baseline's economy.
        params: The baseline's parameters, by default the authors' estimates.
        area_year: The year whose urban area is kept. By default it is 2010 if the years span it,
            and otherwise the last.

    Returns:
        The extension's economy and parameters.

    Raises:
        InputError: If the name is unknown, or `area_year` is outside the years or has no use.
        ConvergenceError: If the baseline has no equilibrium, or no `a` keeps its urban area.
    """
    params = one_params(params)
    for key, value in _own_values(name, params).items():
        new = EXTENSIONS[name].changes[key]
        notice(f"The extension {name} replaces your {key.rstrip('_')} of {value:g} with {new:g}.")
    return _extend(name, economy, params, {}, area_year)


def extension_with_own_values(
    name: str, economy: Economy, params: Params, area_year: float | None
) -> tuple[Economy, Params]:
    """As `extension`, but a parameter that the user has moved holds in place of the extension's."""
    own, (changes, french_a, _) = _own_values(name, params), EXTENSIONS[name]
    for key, value in own.items():
        notice(
            f"Your {key.rstrip('_')} of {value:g} holds in place of the {changes[key]:g} of the "
            f"extension {name}. Leave it out to get the paper's."
        )
    if french_a is not None:  # the area to keep is that without the extension's force
        params = params.replace(**{key: getattr(Params(), key) for key in own})
    return _extend(name, economy, params, own, area_year)


def _own_values(name: str, params: Params) -> dict[str, float]:
    """The parameters that this extension sets, and that are neither its own nor the defaults."""
    if name not in EXTENSIONS:
        raise InputError(f"There is no extension {name!r}. Use {', '.join(EXTENSIONS)}.")
    own = {}
    for key, new in EXTENSIONS[name].changes.items():
        value = getattr(params, key)
        if not is_traced(value) and value not in (new, getattr(Params(), key)):
            own[key] = float(value)
    return own


def _extend(
    name: str, economy: Economy, params: Params, own: Mapping[str, float], area_year: float | None
) -> tuple[Economy, Params]:
    require_economy(economy)
    changes, french_a, net = EXTENSIONS[name]
    changed = params.replace(**{**changes, **own})
    if french_a is None:
        if area_year is not None:
            raise InputError(f"{name} does not fit a again, so drop {option('area_year')}.")
        return solve(economy, params).fixed_economy(), changed
    if economy.net_of_agglomeration and net is False:
        notice(f"The extension {name} follows B.42, so it turns off your net_of_agglomeration.")
    extended = economy if net is None else economy.replace(net_of_agglomeration=net)
    first, last = economy.years[0], economy.years[-1]
    year = (AREA_YEAR if first <= AREA_YEAR <= last else last) if area_year is None else area_year
    area = _area(economy, params, year)
    guess = params.a * french_a / Params().a
    if is_traced((area, changed)):
        return extended, changed.replace(a=_traced_cost(extended, changed, year, area, guess))
    paper = ""
    if are_french(economy.regions):
        paper = f" The paper has a = {french_a:.4g}, which keeps its own area only roughly."
    try:
        a = _cost(
            lambda a: np.log(_area(extended, changed.replace(a=a), year) / area), float(guess)
        )
    except ConvergenceError as error:
        raise ConvergenceError(f"{error}{paper}") from None
    notice(
        f"The extension {name} fits a again, from {params.a:.4g} to {a:.4g}, so that cities still "
        f"cover {area:.4g} times the rural land in {year:g}.{paper}"
    )
    return extended, changed.replace(a=a)


def _area(economy: Economy, params: Params, year: float) -> Scalar:
    last = np.flatnonzero(year_weights(economy.years, year))[-1]
    if economy.price_fit is None:
        # Later years need have no equilibrium. Repeating this one keeps the compiled shape.
        economy = economy.replace(**rows_of(economy, np.arange(len(economy.years)).clip(max=last)))
    return solve(economy, params).moment("relative_city_area", year)


def _cost(excess: Callable[[float], Numbers], guess: float) -> float:
    """The root of a falling function, by secants in logs. It reuses the compiled solver."""
    at, slope, last = np.log(guess), -2.0, None
    failed: list[tuple[float, ConvergenceError]] = []
    for _ in range(_MAX_SOLVES):
        try:
            gap = float(excess(float(np.exp(at))))
        except ConvergenceError as error:
            failed.append((at, error))
            if len(failed) == _MAX_FAILURES:
                break
            # Cheap commuting lets a city fill its region.
            at = at + 0.1 * len(failed) if last is None else (at + last[0]) / 2
            continue
        if abs(gap) <= _TOLERANCE:
            return float(np.exp(at))
        is_secant = last is not None and (gap - last[1]) * (at - last[0]) < 0
        if is_secant and last is not None:
            slope = (gap - last[1]) / (at - last[0])
        at, last = at - np.clip(gap / slope, -1, 1), (at, gap)
        # Stop if the root lies well beyond a cost that has no equilibrium.
        if is_secant and any(0 < (bad - last[0]) / (at - last[0]) < 0.9 for bad, _ in failed):
            break
    message = "No commuting cost was found that keeps the baseline's urban area."
    if last is not None:
        message += f" At a = {np.exp(last[0]):.4g} it is missed by {np.expm1(last[1]):+.1%}."
    if failed:
        message += f" At a = {np.exp(failed[-1][0]):.4g}: {failed[-1][1]}"
    raise ConvergenceError(
        f"{message} An earlier {option('area_year')} may help. To choose a yourself, set it with "
        "the extension's parameters, and leave out the extension."
    )


def _traced_cost(
    economy: Economy, params: Params, year: float, area: Scalar, guess: Scalar
) -> Scalar:
    def excess(log_a: Vector, inputs: tuple[Economy, Params, Scalar]) -> Vector:
        found = _area(inputs[0], inputs[1].replace(a=jnp.exp(log_a[0])), year)
        return jnp.log(found / inputs[2])[None]

    inputs = (economy, params, area)
    start, fixed = lax.stop_gradient((jnp.log(guess)[None], inputs))
    found = newton(lambda at: excess(at, fixed), start, _TOLERANCE, _MAX_SOLVES)
    return nan_unless(found.converged, jnp.exp(implicit(excess, found.point, inputs)[0]))
