"""Programs written for the first release, commit 506c56c, find all that they used."""

from pathlib import Path

import pytest
from public_names import surface

LINES = Path(__file__).with_name("released.txt").read_text(encoding="utf-8").splitlines()
RELEASED = {line.split(" |")[0]: line.split(" |")[1].split() for line in LINES}


def losses(old, new):
    found = []
    for subject, words in old.items():
        if subject not in new:
            found.append(f"{subject}: gone")
            continue
        # What was required may become optional, with any default.
        optional = {word.split("=")[0] + "!" for word in new[subject]}
        found += [f"{subject}: lost {w}" for w in words if w not in {*new[subject], *optional}]
        found += [f"{subject}: needs {w}" for w in new[subject] if w[-1] == "!" and w not in words]
    return found


def test_everything_released_is_still_there():
    assert losses(RELEASED, surface()) == []


@pytest.mark.parametrize(
    ("now", "lost"),
    [
        ("0:a! 1:b=1 2:c=2 d=3", []),
        ("0:a=None 1:b=1", []),
        ("0:a!", ["f: lost 1:b=1"]),
        ("0:a! 1:b=2", ["f: lost 1:b=1"]),
        ("0:a! 1:c=2 2:b=1", ["f: lost 1:b=1"]),
        ("0:a! 1:b=1 c!", ["f: needs c!"]),
        (None, ["f: gone"]),
    ],
)
def test_losses_are_told_from_additions(now, lost):
    assert losses({"f": ["0:a!", "1:b=1"]}, {"f": now.split()} if now else {}) == lost
