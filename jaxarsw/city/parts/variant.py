"""A variant replaces some equations of the four parts. docs/contributing.md adds one."""

import inspect
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
from jaxtyping import Array

from ...errors import InputError
from ...numerics.arrays import Mask, Vector, is_traced
from ..checks import as_array, check_shape
from ..params import Params
from .firms import Firms
from .floor_space import FloorSpace
from .households import Households
from .spillovers import Spillovers

_PARTS = (Firms, Households, FloorSpace, Spillovers)
EQUATIONS = tuple(name for part in _PARTS for name in vars(part) if not name.startswith("_"))
_BY_NAME: dict[str, type["Variant"]] = {}


class Variant(eqx.Module):
    """A change to the model. Its fields are its data: each one number, or one for each block.

    A method with the name of an equation of `Firms`, `Households`, `FloorSpace` or `Spillovers`
    replaces that equation. Its first argument is `usual`, the part as it is without this variant,
    and the equation's own arguments follow. So variants combine.
    """

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        for name, member in vars(cls).items():
            is_method = inspect.isfunction(member) and not name.startswith("_")
            if is_method and name not in (*EQUATIONS, "columns", "is_valid"):
                raise TypeError(
                    f"{cls.__name__}.{name} replaces no equation. Use one of "
                    f"{', '.join(EQUATIONS)}, or begin a helper's name with an underscore."
                )
        _BY_NAME[cls.__name__] = cls

    def columns(self, blocks: Mapping[str, Array]) -> dict[str, Vector]:
        """The variant's own columns, for tables, saved files and figures.

        Args:
            blocks: The model's outcomes, under the names that they have in a result.

        Returns:
            One number for each block, under each new column's name.
        """
        return {}

    def is_valid(self) -> Array | bool:
        """Whether the data are in range. If they are not, no solve converges."""
        return True


class Parts(NamedTuple):
    """The model's equations, as its variants leave them."""

    firms: Firms
    households: Households
    floor_space: FloorSpace
    spillovers: Spillovers

    @classmethod
    def of(
        cls, params: Params, has_firms: Mask, has_homes: Mask, variants: Iterable[Variant]
    ) -> "Parts":
        parts: list[Any] = [part(params, has_firms, has_homes) for part in _PARTS]
        for variant in variants:
            parts = [_Replaced(usual, variant) for usual in parts]
        return cls(*parts)


class _Replaced(NamedTuple):
    """A part, with the equations that a variant replaces."""

    usual: Any
    variant: Variant

    def __getattr__(self, name: str) -> Any:
        usual = getattr(self.usual, name)
        if name in EQUATIONS and hasattr(self.variant, name):
            return partial(getattr(self.variant, name), self.usual)
        return usual


class Undefined(Variant):
    """A variant in a saved result, whose class this program has not defined. Files hold no code."""

    name: str = eqx.field(static=True)
    data: dict[str, Array]


def described(variant: Variant) -> tuple[str, dict[str, Any]]:
    """A variant's name and data, from which `restored` makes it again."""
    if isinstance(variant, Undefined):
        return variant.name, variant.data
    data = {name: getattr(variant, name) for name in variant.__dataclass_fields__}
    return type(variant).__name__, data


def restored(name: str, data: dict[str, Any]) -> Variant:
    """The variant of this name, or `Undefined` if no class has that name and these fields."""
    kind = _BY_NAME.get(name)
    if kind is None or set(kind.__dataclass_fields__) != set(data):
        return Undefined(name, data)
    return kind(**data)


def require_defined(variants: Iterable[Variant]) -> None:
    for variant in variants:
        if isinstance(variant, Undefined):
            raise InputError(
                f"This result was solved with the variant {variant.name}, which is not defined "
                "here. Import the file that defines it, and then load the result again."
            )


def checked_variants(variants: Sequence[Variant], size: int) -> tuple[Variant, ...]:
    """Variants whose data are 64-bit arrays that fit the blocks, and in range if known."""
    if not isinstance(variants, Sequence) or not all(isinstance(v, Variant) for v in variants):
        raise InputError("variants must be a list, such as [MyVariant(0.1)], of Variant objects.")
    require_defined(variants)
    checked = []
    for variant in variants:
        name, data = described(variant)
        arrays = {field: as_array(value, f"{name}.{field}") for field, value in data.items()}
        for field, array in arrays.items():
            check_shape(array, f"{name}.{field}", (), (size,))
        checked.append(type(variant)(**arrays))
        if not is_traced(valid := checked[-1].is_valid()) and not valid:
            raise InputError(f"The data of {name} are outside the range that its is_valid allows.")
    return tuple(checked)
