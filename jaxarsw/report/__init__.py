"""Tables, figures and maps."""

import lazy_loader

# The manual names functions of these modules, so `import jaxarsw` is enough to reach them.
__getattr__, __dir__, __all__ = lazy_loader.attach(
    __name__, ["estimates", "landuse", "montecarlo", "sensitivity", "trade"]
)
