"""Write the reference from the package, so that no public name or option can be left out."""

import inspect
import sys
from html import escape
from pathlib import Path
from typing import Any

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.exceptions import PluginError
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parents[2]
sys.path[:0] = [str(ROOT), str(ROOT / "tests" / "support")]

from public_names import NAMESPACES, classes, commands, exported, is_ours  # noqa: E402

# By page: its title, the guide to read first, and the packages whose public names it lists.
PAGES = {
    "city": ("The city model", "python", ["startup", "city"]),
    "analysis": ("Analysis", "policy", ["analysis"]),
    "estimation": ("Estimation", "estimation", ["estimation"]),
    "files": (
        "Files, networks and errors",
        "files",
        ["io", "workflows", "transport", "result", "errors"],
    ),
    "model-2010": ("The 2010 model", "variants", ["model_2010"]),
    "land-use": ("Land use", "land-use", ["landuse"]),
    "trade": ("Trade", "trade", ["trade"]),
    "migration": ("Migration", "migration", ["migration"]),
}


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


def on_files(files: Files, config: MkDocsConfig) -> Files:
    listed = [package for _, _, packages in PAGES.values() for package in packages]
    homeless = [title for thing, title in documented().items() if not lies_in(thing, listed)]
    if homeless:
        raise PluginError(f"No page of the reference lists the package of {', '.join(homeless)}.")

    def add(name: str, title: str, guide: str, helper: str, body: str) -> None:
        opening = f"{helper} prints the same text. For examples, see [the guide](../{guide}.md)."
        content = f"# {title}\n\n{opening}\n\n{body}"
        files.append(File.generated(config, f"reference/{name}.md", content=content))

    for name, (title, guide, packages) in PAGES.items():
        add(name, title, guide, "In Python, `help`", entries(packages))
    add("commands", "Commands", "command-line", "`jaxarsw COMMAND --help`", command_sections())
    return files
