"""Division: the Wall cuts the West off, and its fundamentals stay as they were."""

from exercise import run
from history import divided

if __name__ == "__main__":
    run("division", __doc__, divided)
