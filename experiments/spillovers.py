"""Division under other spillovers, with the fundamentals held fixed."""

from exercise import run
from history import divided

if __name__ == "__main__":
    run("spillovers", __doc__, divided)
