"""Give several commands the same options, which reach each of them as one object."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeAlias

Command: TypeAlias = Callable[..., None]
# Each option's annotation and default, by name.
Options: TypeAlias = dict[str, tuple[Any, Any]]

REQUIRED = inspect.Parameter.empty


def with_options(
    command: Command, name: str, options: Options, build: Callable[[dict[str, Any]], Any]
) -> Command:
    """Show Typer these options in place of the command's parameter `name`.

    `build` makes that parameter from all that was given. An option that the command lists among
    its own parameters is passed to it as well.
    """
    own = inspect.signature(command).parameters

    @functools.wraps(command)
    def wrapper(**given: Any) -> None:
        given[name] = build(given)
        command(**{key: given[key] for key in own})

    only = inspect.Parameter.KEYWORD_ONLY
    shared = {
        key: inspect.Parameter(key, only, default=default, annotation=kind)
        for key, (kind, default) in options.items()
    }
    shown: dict[str, inspect.Parameter] = {}
    for key, parameter in own.items():
        shown |= shared if key == name else {key: shared.get(key, parameter.replace(kind=only))}
    wrapper.__signature__ = inspect.Signature(list(shown.values()))  # type: ignore[attr-defined]
    wrapper.__annotations__ = {key: each.annotation for key, each in shown.items()}
    return wrapper
