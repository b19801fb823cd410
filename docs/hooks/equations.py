"""Typeset equations as MathML when the site is built, so that pages need no script or network.

They are written as GitHub takes them: $`x^2`$ within a line, or in a fence of the language `math`.
"""

import html
import re
from typing import Any

from latex2mathml.converter import convert
from mkdocs.exceptions import PluginError

FENCED = re.compile(r"^```math\n(.*?)\n```$", re.MULTILINE | re.DOTALL)
INLINE = re.compile(r"\$<code>(.*?)</code>\$")


def mathml(latex: str, display: str) -> str:
    typeset = convert(latex, display=display)
    if unknown := re.search(r"\\[A-Za-z]+", typeset):
        raise PluginError(f"The equation {latex} has the unknown command {unknown[0]}.")
    # Brackets that LaTeX leaves alone would grow to the height of the whole line.
    return re.sub(r"<mo>(&#x0002[89];)", r'<mo stretchy="false">\1', typeset)


def on_page_markdown(markdown: str, **_: Any) -> str:
    return FENCED.sub(lambda m: f'<div class="equation">{mathml(m[1], "block")}</div>', markdown)


def on_page_content(content: str, **_: Any) -> str:
    return INLINE.sub(lambda m: mathml(html.unescape(m[1]), "inline"), content)
