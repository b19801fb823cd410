"""No cars: everyone walks or takes public transport, and utility stays as it was."""

from exercise import run
from history import without_cars

if __name__ == "__main__":
    run("no_cars", __doc__, without_cars)
