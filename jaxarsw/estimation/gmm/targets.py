"""Facts about commuting and wages, and how precisely they were measured."""

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ...city.data import City, factors_in_use
from ...errors import InputError, first_few, notice
from ...inputs.labels import plain_index
from ...inputs.names import near_miss, plain_name, repeated_names
from ...numerics.arrays import holds_numbers, is_number
from ..by_id import by_id, one_column

COMMUTES = ("short_commute_share", "commute_bands")
WAGES = ("log_wage_variance", "district_wages")
# The standard error of a fact that has none, as a share of its value.
ASSUMED_ERROR = 0.01
Functions = Mapping[str, Callable[..., ArrayLike]]
# One number, or one for each band or district.
Errors: TypeAlias = ArrayLike | Mapping[str, float] | Mapping[float, float] | pd.Series


@dataclass(frozen=True, eq=False, repr=False)
class Targets:
    """Facts about commuting and wages that an estimate should match. Give any of them.

    Attributes:
        city: The city in which they were observed.
        short_commute_share: The share of commuters, between 0 and 1, whose trip takes under
            `threshold` minutes. It identifies nu.
        log_wage_variance: The variance of log wages over blocks with workers or, with `districts`,
            of the districts' log mean wages. It is unweighted and divided by their number. It
            identifies epsilon.
        threshold: The length of a short commute, in minutes one way.
        commute_bands: In place of `short_commute_share`, the share of commuters in each band of
            time, by the minutes at which the band ends. If the last ends at infinity, they may be
            counts or percentages.
        districts: Each block's district, by id, if wages are known by district.
        district_wages: In place of `log_wage_variance`, the mean wage of those who work in each
            district, in any unit.
        moments: Further moments by name. Each is a JAX function of the inverted city and the
            parameters, and returns the model's value of a fact less the observed one.
        standard_errors: Sampling errors, by the name of the fact or the further moment: one number,
            or one for each band or district. Those of `district_wages` are of their logs.
        survey_size: The number of commuters behind the shares, from which their errors follow.

    Raises:
        InputError: If no fact is given, or a number is out of range.
    """

    city: City
    short_commute_share: float | None = None
    log_wage_variance: float | None = None
    threshold: float = 30.0
    _: KW_ONLY
    commute_bands: Mapping[float, float] | pd.Series | None = None
    districts: pd.Series | None = None
    district_wages: pd.Series | None = None
    moments: Functions | None = None
    standard_errors: Mapping[str, Errors] | None = None
    survey_size: float | None = None

    def __post_init__(self) -> None:
        check_city(self.city, "The targets' city")
        for name, top, words in (
            ("short_commute_share", 1, "a share strictly between 0 and 1"),
            ("log_wage_variance", np.inf, "a positive number"),
            ("threshold", np.inf, "a positive number of minutes"),
            ("survey_size", np.inf, "a positive number of commuters"),
        ):
            value = getattr(self, name)
            if value is None and name != "threshold":
                continue
            if not is_number(value) or not 0 < value < top:
                raise InputError(f"{name} is {value}, but must be {words}.")
            object.__setattr__(self, name, float(value))
        for name, check in (
            ("commute_bands", _checked_bands),
            ("districts", _checked_districts),
            ("district_wages", _checked_wages),
            ("moments", checked_functions),
        ):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, check(getattr(self, name)))
        _check_together(self)
        _check_errors(self)

    def __repr__(self) -> str:
        facts = []
        if self.short_commute_share is not None:
            facts.append(
                f"{self.short_commute_share:.1%} of commutes under {self.threshold:g} minutes"
            )
        if self.commute_bands is not None:
            facts.append(f"commutes in {len(self.commute_bands)} bands of time")
        if self.log_wage_variance is not None:
            over = "" if self.districts is None else " between districts"
            facts.append(f"a variance of log wages{over} of {self.log_wage_variance:.4g}")
        if self.district_wages is not None:
            facts.append(f"the mean wages of {len(self.district_wages):,} districts")
        facts += [f"the moment {name!r}" for name in self.moments or ()]
        return f"Targets for {self.city.size:,} blocks: {', and '.join(facts)}"


def facts_of(targets: Targets) -> dict[str, pd.Series]:
    """The values of the facts that are given. The last band of time follows from the others."""
    facts = {}
    for name in (*COMMUTES, *WAGES):
        value = getattr(targets, name)
        if value is None:
            continue
        if name == "commute_bands":
            facts[name] = value.iloc[:-1]
        elif name == "district_wages":
            facts[name] = np.log(value) - np.log(value).mean()
        else:
            facts[name] = pd.Series([value], [targets.threshold])
    return facts


def covariance_of(targets: Targets, name: str, values: pd.Series) -> tuple[np.ndarray, bool]:
    """The sampling covariance of a fact's values, and whether the user stated it."""
    value, given = values.to_numpy(), (targets.standard_errors or {}).get(name)
    if given is None:
        errors = ASSUMED_ERROR * (np.ones(len(value)) if name == "district_wages" else value)
    else:
        errors = _errors(given, name, values.index)
    correlation = np.eye(len(value))
    if name in COMMUTES:
        multinomial = np.diag(value) - np.outer(value, value)
        if targets.survey_size is not None:
            return multinomial / targets.survey_size, True
        spread = np.sqrt(np.diag(multinomial))
        correlation = multinomial / np.outer(spread, spread)
    covariance = correlation * np.outer(errors, errors)
    if name == "district_wages":  # only relative wages count
        covariance = covariance - covariance.mean(axis=0)
        covariance = covariance - covariance.mean(axis=1, keepdims=True)
    return covariance, given is not None


def _errors(given: Errors, name: str, labels: pd.Index) -> np.ndarray:
    if isinstance(given, Mapping | pd.Series):
        given = pd.Series(given).rename(index=label)
        absent = [each for each in map(label, labels) if each not in given.index]
        if absent:
            raise InputError(f"standard_errors of {name} has none for {first_few(absent)}.")
        given = given[list(map(label, labels))]
    if np.shape(given) not in ((), (len(labels),)):
        raise InputError(
            f"standard_errors of {name} has {np.size(given)} numbers, but needs 1 or {len(labels)}."
        )
    if not holds_numbers(given) or not np.all((np.asarray(given) > 0) & np.isfinite(given)):
        raise InputError(f"standard_errors of {name} must be positive numbers.")
    return np.broadcast_to(np.asarray(given, float), len(labels))


def _check_together(targets: Targets) -> None:
    given = {name for name in (*COMMUTES, *WAGES) if getattr(targets, name) is not None}
    if not given and not targets.moments:
        raise InputError(
            "Targets need a short_commute_share, a log_wage_variance, or both; or else "
            "commute_bands, district_wages or moments."
        )
    for one, other in (COMMUTES, WAGES):
        if {one, other} <= given:
            raise InputError(f"{one} and {other} would count the same data twice. Keep one.")
    if "district_wages" in given and targets.districts is None:
        raise InputError("district_wages needs districts, which gives each block's district by id.")
    for name, users in (("districts", WAGES), ("survey_size", COMMUTES)):
        if getattr(targets, name) is not None and given.isdisjoint(users):
            raise InputError(f"{name} is of no use without {' or '.join(users)}. Add one.")
    taken = {*COMMUTES, *WAGES} & set(targets.moments or ())
    if taken:
        raise InputError(f"The moment {first_few(taken)} has the name of a fact. Rename it.")


def _check_errors(targets: Targets) -> None:
    errors = {} if targets.standard_errors is None else targets.standard_errors
    facts = facts_of(targets)
    known = [*facts, *(targets.moments or ())]
    if not isinstance(errors, Mapping):
        raise InputError(f'standard_errors must be by name, such as {{"{known[0]}": 0.01}}.')
    unknown = [name for name in errors if name not in known]
    if unknown:
        raise InputError(
            f"standard_errors names {first_few(unknown)}, but the targets are {first_few(known)}."
        )
    if targets.survey_size is not None and not set(errors).isdisjoint(COMMUTES):
        raise InputError("Give the commutes a survey_size or standard_errors, not both.")
    unstated = [name for name in targets.moments or () if errors.get(name) is None]
    if unstated:
        raise InputError(
            f"The moment {first_few(unstated)} needs its sampling error in standard_errors, by "
            "which it is weighted. One that is a mean over blocks belongs in an Episode."
        )
    for name, values in facts.items():
        covariance_of(targets, name, values)


def label(value: object) -> str:
    """A category as text. A column of whole numbers with a gap in it is read as floats."""
    return plain_name(str(int(value) if isinstance(value, float) and value.is_integer() else value))


def _positive(values: object, name: str, by: str) -> pd.Series:
    if not isinstance(values, Mapping | pd.Series) or not len(values):
        raise InputError(f"{name} must be a pandas Series or a dict, by {by}.")
    given = pd.Series(values if isinstance(values, pd.Series) else dict(values))
    numbers = pd.to_numeric(given, errors="coerce").astype(float)
    bad = ~(np.isfinite(numbers) & (numbers > 0))
    if bad.any():
        raise InputError(
            f"{name} is {first_few(given[bad])} for {first_few(given.index[bad])}, but must be a "
            "positive number. Leave it out, or merge it with another."
        )
    twice = repeated_names(given.index) or repeated_names(map(label, given.index))
    if twice:
        raise InputError(f"{name} names {twice} more than once. Keep one.")
    return numbers


def _checked_bands(bands: object) -> pd.Series:
    """Shares that add up to 1, with a last band that ends at infinity."""
    shares = _positive(bands, "commute_bands", "the minutes at which each band ends")
    ends = pd.to_numeric(shares.index.to_series(), errors="coerce").to_numpy(float)
    if not np.all(np.diff(ends, prepend=0) > 0) or np.isinf(ends[0]):
        raise InputError(
            f"commute_bands end at {first_few(shares.index)}, but need minutes that increase from "
            "above 0, such as {15: 0.3, 30: 0.4, 60: 0.2}."
        )
    if np.isinf(ends[-1]):
        return pd.Series(shares.to_numpy() / shares.sum(), ends)
    if shares.sum() > 1 - 1e-9:
        raise InputError(
            f"commute_bands add up to {shares.sum():g}, and leave no share for trips of "
            f"{ends[-1]:g} minutes or more. If the last band holds all longer trips, end it at inf."
        )
    return pd.Series([*shares, 1 - shares.sum()], [*ends, np.inf])


def _checked_districts(districts: object) -> pd.Series:
    return one_column(by_id(districts, "districts"), "districts").dropna().map(label)


def _checked_wages(wages: object) -> pd.Series:
    return _positive(wages, "district_wages", "district").rename(index=label)


def workplaces_by_district(targets: Targets) -> tuple[np.ndarray, np.ndarray]:
    """The positions of the workplaces that count, and the number of each one's district."""
    assert targets.districts is not None
    ids, workplaces = plain_index(targets.city.index), np.flatnonzero(targets.city.workers)
    own = targets.districts.reindex(ids[workplaces])
    if own.isna().all():
        raise InputError(
            f"districts names no block with workers. Its ids look like "
            f"{first_few(targets.districts.index, 2)}, and the city's {first_few(ids, 2)}."
        )
    if own.isna().any():
        lacking = own.index[own.isna()]
        hint = near_miss(targets.districts.index.difference(ids), lacking)
        notice(f"Block {first_few(lacking)} has no district: its wage is not used.{hint}")
    names = found = pd.Index(own.dropna().unique())
    if targets.district_wages is not None:
        names = targets.district_wages.index
        unknown = names.difference(found, sort=False)
        if len(unknown):
            raise InputError(
                f"district_wages names {first_few(unknown)}, but no block with workers lies there. "
                f"The districts are {first_few(found)}.{near_miss(unknown, found)}"
            )
        unpaid = found.difference(names, sort=False)
        if len(unpaid):
            notice(f"District {first_few(unpaid)} is not in district_wages, and is left out.")
    if len(names) < 2:
        raise InputError(f"Wages by district need two districts, but there is only {names[0]}.")
    district = names.get_indexer(own)
    return workplaces[district >= 0], district[district >= 0]


def check_city(city: object, name: str) -> None:
    if not isinstance(city, City):
        raise InputError(f"{name} must be a City, not a {type(city).__name__}.")
    factors = factors_in_use(city)
    if factors:
        raise InputError(
            f"{name} has a {factors[0]}, but the moments are those of the main model. Drop it."
        )


def checked_functions(moments: object) -> Functions | None:
    if moments is None:
        return None
    if not isinstance(moments, Mapping) or not all(map(callable, moments.values())):
        raise InputError('moments must be functions by name, such as {"rents": my_function}.')
    return {str(name): function for name, function in moments.items()} or None
