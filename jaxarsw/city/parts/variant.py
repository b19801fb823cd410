"""A variant is a part that is added to the main model. docs/variants.md writes one."""

import copy
import dataclasses
import inspect
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from os import PathLike
from typing import TYPE_CHECKING, Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array
from numpy.typing import ArrayLike

from ...errors import InputError
from ...numerics.arrays import is_traced
from ...result import on_demand
from ..checks import as_array, check_shape
from .core import Behaviour, Columns

if TYPE_CHECKING:
    from ..data import Located

EQUATIONS = tuple(
    name for name, _ in inspect.getmembers(Behaviour, inspect.isfunction) if name[0] != "_"
)
Fields = dict[str, Any]  # of a result, by name
_BY_NAME: dict[str, type["Variant"]] = {}


class Variant(eqx.Module):
    """A change to the model. Its fields are its data: each one number, or one for each block.

    A method with the name of one of the model's equations replaces that equation. Its first
    argument is `usual`, the model as it is without this variant, and the equation's own arguments
    follow. So variants combine. `usual.params` has the parameters, and `usual.unknowns` the
    solver's present guess of each unknown.
    """

    failure: ClassVar[str] = ""  # what to tell the user if no equilibrium is found

    def __init_subclass__(cls, **options: object) -> None:
        super().__init_subclass__(**options)
        for name, member in vars(cls).items():
            is_method = inspect.isfunction(member) and not name.startswith("_")
            if is_method and name not in (*EQUATIONS, *vars(Variant)):
                raise TypeError(
                    f"{cls.__name__}.{name} replaces no equation. Use one of "
                    f"{', '.join(EQUATIONS)}, or begin a helper's name with an underscore."
                )
        _BY_NAME[cls.__name__] = cls

    @classmethod
    def read(cls, table: str | PathLike[str] | pd.DataFrame, blocks: "Located") -> Self:
        """The variant whose data are in a table.

        Args:
            table: A file or a data frame, with an id and a column for each field of the class.
            blocks: The city or a result. The table needs a row for each of its blocks.

        Returns:
            The variant, with its data in the order of the blocks.

        Raises:
            InputError: If a column or a block is missing, or a cell holds no number.
        """
        read_columns = on_demand("io.blocks.shock", "read_columns")
        return cls(**read_columns(table, tuple(blocks.index), _fields(cls)))

    def unknowns(self, size: int) -> Mapping[str, ArrayLike]:
        """The variant's own unknowns, which the solver finds together with the model's.

        Args:
            size: The number of blocks.

        Returns:
            The first guess of each by name: one number, or one for each block. Use logs or shares.
        """
        return {}

    def conditions(self, model: Behaviour, blocks: Mapping[str, Array]) -> Columns:
        """The gap in the condition of each of `unknowns`, which is zero in equilibrium.

        Args:
            model: The equations, with `params` and `unknowns`.
            blocks: The outcomes at the present guess, with the columns of every variant.

        Returns:
            About how far each unknown should rise, such as its implied value less its guess.
        """
        return {}

    def columns(self, blocks: Mapping[str, Array]) -> Columns:
        """The variant's own outcomes, for tables, summaries, saved files and figures.

        Args:
            blocks: The model's outcomes under their names in a result, the columns of earlier
                variants, and this one's unknowns.

        Returns:
            One number, or one for each block, under each new name.
        """
        return {}

    def is_valid(self) -> Array | bool:
        """Whether the data are in range. If they are not, no solve converges."""
        return True


def changed_by(model: Behaviour, variants: Iterable[Variant]) -> Behaviour:
    """The equations, as these variants leave them in turn."""
    for variant in variants:
        usual, model = model, copy.copy(model)
        for name in EQUATIONS:
            if hasattr(variant, name):
                setattr(model, name, partial(getattr(variant, name), usual))
    return model


def first_guesses(variants: Iterable[Variant], size: int) -> Columns:
    guesses = {}
    for variant in variants:
        for name, value in variant.unknowns(size).items():
            title = f"The unknown {name} of {type(variant).__name__}"
            guesses[name] = as_array(value, title)
            check_shape(guesses[name], title, (), (size,))
    return guesses


def evaluated(
    built_in: Sequence[Variant],
    added: Sequence[Variant],
    model: Behaviour,
    blocks: Columns,
    by_type: Columns | None = None,
) -> tuple[Columns, Fields]:
    """The gaps in the variants' conditions, and the model's own `blocks` with their columns."""
    blocks = blocks | _columns(built_in, model, blocks)
    own = by_type or {}
    own = own | _columns(added, model, blocks | own)
    gaps = _gaps(added, model, blocks | own)
    return gaps, {**blocks, "variant_columns": own} if own else blocks


def _columns(variants: Iterable[Variant], model: Behaviour, blocks: Columns) -> Columns:
    added: Columns = {}
    size = len(blocks["residents"])
    for variant in variants:
        own = {name: model.unknowns[name] for name in variant.unknowns(size)}
        for name, column in (*own.items(), *variant.columns(blocks | added | own).items()):
            if name in blocks or name in added or jnp.shape(column) not in ((), (size,)):
                raise InputError(
                    f"The column {name} of {type(variant).__name__} needs a name that no other "
                    "column or unknown has, and one number in all or one for each block."
                )
            added[name] = jnp.asarray(column, float)
    return added


def _gaps(variants: Iterable[Variant], model: Behaviour, blocks: Columns) -> Columns:
    gaps: Columns = {}
    for variant in variants:
        own = variant.conditions(model, blocks)
        needed = variant.unknowns(len(blocks["residents"]))
        shapes = [{name: np.shape(value) for name, value in each.items()} for each in (own, needed)]
        if shapes[0] != shapes[1]:
            raise InputError(
                f"{type(variant).__name__} needs a condition with the name and the shape of each "
                f"unknown. Its conditions are {shapes[0]}, and its unknowns {shapes[1]}."
            )
        gaps |= own
    return gaps


class Undefined(Variant):
    """A variant in a saved result, whose class this program has not defined. Files hold no code."""

    name: str = eqx.field(static=True)
    data: Columns


def _fields(kind: type[Variant]) -> tuple[str, ...]:
    return tuple(field.name for field in dataclasses.fields(kind))


def described(variant: Variant) -> tuple[str, Columns]:
    """A variant's name and data, from which `restored` makes it again."""
    if isinstance(variant, Undefined):
        return variant.name, variant.data
    data = {name: getattr(variant, name) for name in _fields(type(variant))}
    return type(variant).__name__, data


def restored(name: str, data: Columns) -> Variant:
    """The variant of this name, or `Undefined` if no class has that name and these fields."""
    kind = _BY_NAME.get(name)
    if kind is None or set(_fields(kind)) != set(data):
        return Undefined(name, data)
    return kind(**data)


def require_defined(variants: Iterable[Variant]) -> None:
    for variant in variants:
        if isinstance(variant, Undefined):
            raise InputError(
                f"This result was solved with the variant {variant.name}, which is not defined "
                "here. Import the file that defines it, and then load the result again."
            )


def checked_variants(variants: Sequence[Variant], size: int | None) -> tuple[Variant, ...]:
    """Variants whose data are 64-bit arrays, in range if known, that fit any `size` of city."""
    if not isinstance(variants, Sequence) or not all(isinstance(v, Variant) for v in variants):
        raise InputError("variants must be a list, such as [MyVariant(0.1)], of Variant objects.")
    require_defined(variants)
    checked = []
    for variant in variants:
        name, data = described(variant)
        arrays = {field: as_array(value, f"{name}.{field}") for field, value in data.items()}
        if size is not None:
            for field, array in arrays.items():
                check_shape(array, f"{name}.{field}", (), (size,))
        checked.append(type(variant)(**arrays))
        is_valid = checked[-1].is_valid()
        if not is_traced(is_valid) and not is_valid:
            raise InputError(f"The data of {name} are outside the range that its is_valid allows.")
    return tuple(checked)
