"""Names that look the same are the same. Every lookup by name goes through this file.

Names are compared in their plain form, and kept and written as the user gave them.
"""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable
from itertools import zip_longest

from ..errors import first_few

# Unicode's default ignorable code points: soft hyphens, zero-width spaces, direction marks.
_UNSEEN = re.compile(
    "[\u00ad\u034f\u061c\u115f\u1160\u17b4\u17b5\u180b-\u180f\u200b-\u200f\u202a-\u202e"
    "\u2060-\u206f\u3164\ufe00-\ufe0f\ufeff\uffa0\ufff0-\ufff8\U0001bca0-\U0001bca3"
    "\U0001d173-\U0001d17a\U000e0000-\U000e0fff]"
)
# Spaces of every width, ligatures, and letters' wide, narrow and joined shapes. The rest of the
# form NFKC would merge names that differ to the eye, such as m² and m2.
_SHAPES = re.compile("[\u00a0\u00b5\u2000-\u200a\u202f\u205f\u3000\ufb00-\ufdff\ufe70-\uffef]")
_HYPHENS = re.compile("[\u2010\u2011]")
# Greek and Cyrillic letters that pass for Latin ones, and letters whose accent does not come off.
_LOOK_ALIKE = str.maketrans(
    "\u0391\u0392\u0395\u0396\u0397\u0399\u039a\u039c\u039d\u039f\u03a1\u03a4\u03a5\u03a7\u03bf"
    "\u0410\u0412\u0415\u041a\u041c\u041d\u041e\u0420\u0421\u0422\u0425\u0406\u0408\u0405"
    "\u0430\u0435\u043e\u0440\u0441\u0443\u0445\u0456\u0458\u0455ØøŁłĐđ\u0131",
    "ABEZHIKMNOPTYXoABEKMHOPCTXIJSaeopcyxijsOoLlDdi",
)


def plain_name(name: str) -> str:
    """What two names have in common if they look the same."""
    if not name.isascii():
        name = _SHAPES.sub(lambda m: unicodedata.normalize("NFKC", m[0]), _UNSEEN.sub("", name))
        name = unicodedata.normalize("NFC", _HYPHENS.sub("-", name))
    return name.strip()


def plain_names(names: Iterable[object]) -> list[str]:
    """The plain name of each, which for ASCII takes no longer than a copy."""
    texts = list(map(str, names))
    return list(map(str.strip if "".join(texts).isascii() else plain_name, texts))


def loose_name(name: str) -> str:
    """The plain name without case and spacing too, for lines, modes and other words."""
    return " ".join(plain_name(plain_name(name).casefold()).split())


def spelt_as(names: Iterable[object], known: Iterable[object] = ()) -> list[str]:
    """Each name as `known` spells it, or else as it first appears. Then == compares them."""
    spellings: dict[str, str] = {}
    for name in map(str, known):
        spellings.setdefault(plain_name(name), name)
    return [spellings.setdefault(plain_name(name), name) for name in map(str, names)]


def find_names(names: Iterable[object], known: Iterable[object]) -> list[int]:
    """Where each name stands among the `known`, or -1."""
    places = {name: at for at, name in reversed(list(enumerate(plain_names(known))))}
    return [places.get(name, -1) for name in plain_names(names)]


def visible(name: str) -> str:
    """A name for a message, with the code of each character that the eye would miss."""
    if name.isascii() and name.isprintable():
        return name
    return "".join(
        f"<U+{ord(letter):04X}>" if _is_hidden(letter, name[at - 1 : at]) else letter
        for at, letter in enumerate(name)
    )


def _is_hidden(letter: str, before: str) -> bool:
    if letter == " ":
        return False
    merges = len(unicodedata.normalize("NFC", before + letter)) < len(before + letter)
    return merges or not letter.isprintable() or plain_name(letter) != letter


def repeated_names(names: Iterable[object]) -> str:
    """Those that occur more than once, for a message that shows how they differ. Or ""."""
    texts, groups = list(map(str, names)), defaultdict(list)
    if len(set(plain_names(texts))) == len(texts):
        return ""
    for name in texts:
        groups[plain_name(name)].append(name)
    return first_few(_spellings(group) for group in groups.values() if len(group) > 1)


def _spellings(group: list[str]) -> str:
    distinct = dict.fromkeys(group)
    if len(distinct) == 1:
        return group[0]
    return " and ".join(f"'{visible(name)}'" for name in distinct) + " (which look the same)"


def near_miss(unknown: Iterable[object], known: Iterable[object]) -> str:
    """A sentence, after a space, on the first unknown name that is nearly a known one. Or ""."""
    outlines = {_outline(name): name for name in map(str, known)}
    for name in map(str, unknown):
        other = outlines.get(_outline(name) or name)
        if other is not None and plain_name(other) != plain_name(name):
            return (
                f" '{visible(name)}' is nearly '{visible(other)}', but has "
                f"{_difference(plain_name(name), plain_name(other))}. "
                "If they are one, spell them alike."
            )
    return ""


def nearly_repeated(names: Iterable[object]) -> str:
    """Likewise for two of these names, which differ only in case, accents, dashes or script."""
    first: dict[str, str] = {}
    for name in map(str, names):
        other = first.setdefault(_outline(name) or name, name)
        # 1-12 and 11-2 are different numbers.
        if other != name and re.findall(r"\d+", name) == re.findall(r"\d+", other):
            return near_miss([name], [other])
    return ""


def _outline(name: str) -> str:
    """A name without case, accents, spaces and punctuation, and in Latin letters if it seems so."""
    letters = unicodedata.normalize("NFKD", name).translate(_LOOK_ALIKE).casefold()
    return "".join(filter(str.isalnum, letters.translate(_LOOK_ALIKE)))


def _difference(name: str, other: str) -> str:
    own, its = next(pair for pair in zip_longest(name, other, fillvalue="") if pair[0] != pair[1])
    return f"{_described(own)} where that has {_described(its)}"


def _described(letter: str) -> str:
    if letter.isascii() and letter.isprintable():
        return {"": "nothing", " ": "a space"}.get(letter, f"'{letter}'")
    return f"U+{ord(letter):04X} ({unicodedata.name(letter, 'a control character').lower()})"
