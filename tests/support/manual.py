"""Run the examples of the manual's pages, for their tests and for their pictures."""

import re
import shlex
from pathlib import Path

from jaxarsw.cli.main import main

ROOT = Path(__file__).parents[2]
# A block is left out if a comment such as <!-- not run: it needs two hosts --> precedes it.
BLOCK = re.compile(r"^(<!-- not run: [^\n]+ -->\n+)?```(\w+)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
HEREDOC = re.compile(r"(?:python -|cat > (\S+)) <<END\n(.*?)^END$", re.MULTILINE | re.DOTALL)


def blocks(page, language):
    found = BLOCK.findall((ROOT / page).read_text("utf-8"))
    return [code for skip, kind, code in found if kind == language and not skip]


def run_python(pieces, source):
    """Run the pieces in order, as one program."""
    names = {"__name__": "__main__"}
    for number, code in enumerate(pieces, 1):
        exec(compile(code, f"<{source}, block {number}>", "exec", dont_inherit=True), names)


def run_command(line):
    try:
        main(shlex.split(line))
    except SystemExit as end:
        assert not end.code, line


def follow_shell(script):
    """Write the files and run the jaxarsw commands of a shell block, in this process."""
    for file, body in HEREDOC.findall(script):
        if file:
            Path(file).write_text(body, "utf-8")
        else:
            run_python([body], "tutorial")
    for line in re.findall(r"^jaxarsw (.*)", script, re.MULTILINE):
        run_command(line)
