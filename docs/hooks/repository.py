"""Bring the README, the changelog and the notebooks into the site, with their links."""

import json
import logging
import os
import posixpath
import re
from html import escape
from pathlib import Path
from typing import Any

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

ROOT = Path(__file__).parents[2]
EXECUTED = ROOT / "build" / "notebooks"
TOP_LEVEL = {"README.md": "index.md", "CHANGELOG.md": "changelog.md"}
LINK = re.compile(r"\[([^\[\]\n]*)\]\((?!\w+:|#)([^)#\s]+)(#[^)\s]*)?\)")
log = logging.getLogger("mkdocs.hooks.repository")


def read_cells(path: Path) -> list[dict]:
    return json.loads(path.read_text("utf-8"))["cells"] if path.exists() else []


def code_cells(cells: list[dict]) -> list[dict]:
    return [cell for cell in cells if cell["cell_type"] == "code"]


def output_html(output: dict) -> str:
    data = {kind: "".join(value) for kind, value in output.get("data", {}).items()}
    if "image/png" in data:
        picture = data["image/png"].replace("\n", "")
        body = f'<img alt="The figure that this code draws" src="data:image/png;base64,{picture}">'
    elif "text/html" in data:
        body = re.sub(r'<style.*?</style>| (class|border)=".*?"', "", data["text/html"], flags=re.S)
    else:
        text = "".join(output.get("text", data.get("text/plain", "")))
        if text.endswith("\r"):  # a line of progress, which the next one overwrites
            return ""
        # A warning begins with the path of a file on the machine that ran it.
        body = "<pre>" + escape(re.sub(r"(?m)^\S+\.py:\d+: ", "", text)) + "</pre>"
    return f'<div class="output">{body}</div>'


def notebook_page(path: Path) -> str:
    """The notebook, with the outputs of its executed copy if that has the same code."""
    cells, executed = read_cells(path), code_cells(read_cells(EXECUTED / path.name))
    code = ["".join(cell["source"]) for cell in code_cells(cells)]
    if code != ["".join(cell["source"]) for cell in executed if cell["execution_count"]]:
        report = log.warning if os.environ.get("JAXARSW_REQUIRE_OUTPUTS") else log.info
        report(f"{path.name} is shown without outputs. First run: bash .ci/run notebooks")
        executed = code_cells(cells)
    outputs = (cell["outputs"] for cell in executed)
    parts = []
    for cell in cells:
        source = "".join(cell["source"])
        if cell["cell_type"] == "code":
            parts += [f"```python\n{source}\n```", *map(output_html, next(outputs))]
        else:
            parts.append(source)
    return "\n\n".join([*parts, f"To run this page, open `notebooks/{path.name}` in a clone."])


def on_files(files: Files, config: MkDocsConfig) -> Files:
    pages = {f"notebooks/{p.stem}.md": notebook_page(p) for p in ROOT.glob("notebooks/*.ipynb")}
    pages |= {page: (ROOT / name).read_text("utf-8") for name, page in TOP_LEVEL.items()}
    for name, content in pages.items():
        files.append(File.generated(config, name, content=content))
    return files


def on_page_markdown(markdown: str, page: Page, **_: Any) -> str:
    name = page.file.src_uri
    here = posixpath.dirname(name)
    is_outside = name in TOP_LEVEL.values() or here == "notebooks"
    folder = here if is_outside else posixpath.join("docs", here)

    def relink(link: re.Match) -> str:
        target = posixpath.normpath(posixpath.join(folder, link[2]))
        if target in TOP_LEVEL:
            target = TOP_LEVEL[target]
        elif target.endswith(".ipynb"):
            target = target.removesuffix("ipynb") + "md"
        elif not target.startswith("docs/"):
            # Source files are not part of the site. A wrong path stays a link, and is reported.
            return link[1] if (ROOT / target).exists() else link[0]
        target = posixpath.relpath(target.removeprefix("docs/"), here or ".")
        return f"[{link[1]}]({target}{link[3] or ''})"

    return LINK.sub(relink, markdown)
