"""Fill the reference from the package, so that no public name or option can be left out.

`<!-- reference: PACKAGE ... -->` becomes the docstrings of the public names that are defined in
those packages, and of the results that they return. `<!-- commands -->` becomes every command.
"""

import inspect
import re
import sys
from html import escape
from pathlib import Path
from typing import Any

from mkdocs.exceptions import PluginError

ROOT = Path(__file__).parents[2]
sys.path[:0] = [str(ROOT), str(ROOT / "tests" / "support")]

from public_names import NAMESPACES, classes, commands, exported, is_ours  # noqa: E402

MARK = re.compile(r"<!-- reference: (.*?) -->")


def documented() -> dict[Any, str]:
    """Each function and class with its title: exported names first, and then results."""
    titles: dict[Any, str] = {}
    for path, thing in exported().items():
        if is_ours(thing):
            titles.setdefault(thing, path.removeprefix("jaxarsw."))
    for space in NAMESPACES:
        prefix = f"{space.__name__}.".removeprefix("jaxarsw.")
        for name, thing in inspect.getmembers(space):
            if inspect.isclass(thing) and is_ours(thing):
                titles.setdefault(thing, prefix + name)
    for result in classes().values():
        if not lies_in(result, ["numerics"]):  # such as computed times, which are only passed on
            titles.setdefault(result, result.__name__)
    return titles


def lies_in(thing: Any, packages: list[str]) -> bool:
    return thing.__module__.split(".")[1] in packages


def entries(packages: list[str]) -> str:
    return "\n".join(
        f"::: {thing.__module__}.{thing.__name__}\n"
        f"    options: {{heading: {title}, toc_label: {title}}}\n"
        for thing, title in documented().items()
        if lies_in(thing, packages)
    )


def option_row(option: Any) -> str:
    is_argument = option.param_type_name == "argument"
    names = [option.name.upper()] if is_argument else [*option.opts, *option.secondary_opts]
    default = getattr(option.default, "value", option.default)
    shown = "" if default is None or default is False or default == () else f"`{default}`"
    meaning = escape(" ".join((getattr(option, "help", "") or "").split())).replace("|", "&#124;")
    spelt = ", ".join(f"`{name}`" for name in names)
    return f"| {spelt} | {'Required' if option.required else shown} | {meaning} |"


def command_sections() -> str:
    parts = []
    for path, command in list(commands())[1:]:
        parts += [f"{'#' * len(path.split())} {path}", inspect.cleandoc(command.help or "")]
        if rows := [option_row(p) for p in command.params if not getattr(p, "hidden", False)]:
            head = ["| Argument or option | Default | Meaning |", "| --- | --- | --- |"]
            parts.append("\n".join(head + rows))
    return "\n\n".join(parts)


def on_pre_build(**_: Any) -> None:
    pages = " ".join(path.read_text("utf-8") for path in ROOT.glob("docs/reference/*.md"))
    packages = " ".join(MARK.findall(pages)).split()
    if homeless := [title for thing, title in documented().items() if not lies_in(thing, packages)]:
        raise PluginError(f"No page in docs/reference lists the package of {', '.join(homeless)}.")


def on_page_markdown(markdown: str, **_: Any) -> str:
    markdown = MARK.sub(lambda mark: entries(mark[1].split()), markdown)
    return re.sub("<!-- commands -->", lambda _: command_sections(), markdown)
