"""The one line with which a program begins."""

from os import PathLike

import jax

from .numerics.compiling import cache as kept


def setup(cache: bool | str | PathLike[str] = True) -> None:
    """Turn on 64-bit floats, and keep our compiled programs so that later runs start sooner.

    Call it before anything is computed. The commands do so themselves.

    Args:
        cache: A folder for the programs, or False to keep none. By default it is the folder in
            the variable JAXARSW_CACHE, where "off" keeps none, or else `jaxarsw` in the user's own
            folder of caches. The variable JAXARSW_CACHE_GB limits its size, by default to 1.

    Raises:
        InputError: If JAXARSW_CACHE_GB is not a number.

    Examples:
        >>> import jaxarsw as arsw
        >>> arsw.setup()
    """
    jax.config.update("jax_enable_x64", True)
    kept.use(kept.chosen(None if cache is True else cache) if cache else None)
