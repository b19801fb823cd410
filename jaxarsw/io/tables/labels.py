"""Numbers with value labels. As ids and names they are the labels, and as amounts the numbers."""

import re
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from ...errors import InputError, first_few, notice

_NO_VALUE = re.compile(
    r"(?i)missing|unknown|refus|suppress|n.t know|not? (avail|applic|stated|data|answer)|^n\W?a\W?$"
)


class Label(str):
    """An id that remembers its `number`, by which another file may know it."""

    number: str
    is_counted: bool

    def __str__(self) -> str:
        return self  # so that a city's ids still know their numbers when its shocks are read


@dataclass(frozen=True)
class Labels:
    """Those of one column, by number. `is_counted` if the numbers only count the labels."""

    shown: Mapping[float, str]
    is_counted: bool = False
    is_dummy: bool = False
    repeated: Sequence[str] = ()

    @classmethod
    def of(
        cls, shown: Mapping[float, str], bare: Sequence[str], defined: Mapping[int, str]
    ) -> "Labels":
        """`bare` are the column's numbers without a label, and `defined` all the labels."""
        uses = Counter([*shown.values(), *bare])
        apart = {n: text if uses[text] == 1 else f"{text} ({n:.0f})" for n, text in shown.items()}
        texts = [defined.get(number) for number in range(1, len(defined) + 1)]
        # Stata's encode counts from 1 in alphabetical order, and pandas from 0 in any order.
        is_counted = sorted(defined) == list(range(len(defined))) or texts == sorted(
            defined.values()
        )
        is_dummy = set(shown) <= {0, 1} and set(bare) <= {"0", "1"}
        return cls(apart, is_counted, is_dummy, [text for text, n in uses.items() if n > 1])

    def as_ids(self, ids: Sequence[str], place: str) -> list[str]:
        if self.repeated:
            notice(
                f"{place}: the label {first_few(map(repr, self.repeated), 3)} stands for several "
                "numbers. To keep them apart, each id is the label with its number in brackets."
            )
        numbers = {text: number for number, text in self.shown.items()}
        return [self._label(name, numbers[name]) if name in numbers else name for name in ids]

    def _label(self, text: str, number: float) -> Label:
        label = Label(text)
        label.number, label.is_counted = f"{number:.0f}", self.is_counted
        return label

    def as_amounts(self, place: str) -> None:
        """A label on an amount often marks a code for a missing value. One on a dummy does not."""
        if self.is_dummy:
            return
        codes = {n: text for n, text in self.shown.items() if _NO_VALUE.search(text)}
        listed = first_few((f"{n:.0f} for {t!r}" for n, t in (codes or self.shown).items()), 3)
        fix = "If one stands for a missing value, replace it with a full stop in Stata."
        if codes:
            raise InputError(f"{place} has the code {listed}. {fix} If not, remove its label.")
        notice(f"{place}: labelled values are read as their numbers ({listed}). {fix}")


def by_numbers(
    found: Sequence[str], ids: Sequence[str], source: str, key: Callable[[str], str]
) -> Sequence[str]:
    """The `found` ids, respelt if one file has labels and the other the numbers beneath them."""
    sides = [[name for name in names if isinstance(name, Label)] for names in (found, ids)]
    if bool(sides[0]) == bool(sides[1]):
        return found
    shown = {key(name): name for name in ids}
    stored = {key(getattr(name, "number", name)): name for name in ids}
    matches = [stored.get(key(getattr(name, "number", name)), "") for name in found]
    if not all(matches) or all(key(name) in shown for name in found):
        return found
    label = (sides[0] or sides[1])[0]
    pairs = zip(found, matches, strict=True)
    if label.is_counted or any(shown.get(key(name), match) != match for name, match in pairs):
        raise InputError(
            f"{source} and the blocks do not have the same ids. One has Stata's value labels, such "
            f"as {label!r} for {label.number}, and the other has numbers, which may count the "
            "blocks in another order. Write the labels in both. If the numbers are the ids, remove "
            "the labels in Stata with: label values _all ."
        )
    notice(f"{source} is matched with the blocks by the numbers beneath Stata's value labels.")
    return matches
