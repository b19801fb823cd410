"""From an observed city, and any observed wages and commuters, to its fundamentals."""

from .fundamentals import invert as invert
