"""Speed and memory measurements. Run them from the checkout with `python -m benchmarks`."""

import jax

jax.config.update("jax_enable_x64", True)
