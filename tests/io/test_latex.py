"""Tables as LaTeX."""

import re
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest

import jaxarsw as arsw

SPELT = {
    "007": "007",
    r"\input{x} 5% $_": r"\textbackslash{}input\{x\} 5\% \$\_",
    "[1] & #2": r"{[}1] \& \#2",
    "*a--b\n\n^~": r"{*}a-{}-b \textasciicircum{}\textasciitilde{}",
    "<é|>": r"\textless{}é\textbar{}\textgreater{}",
}
TABLE = pd.DataFrame(
    {"a_b": [-1.5e-7, 1.0001234, 1234567.8, np.nan, np.inf], "n": range(5), "ok": True}, [*SPELT]
)


def rows(path):
    lines = path.read_text(encoding="utf-8").splitlines()
    return [line[:-3].split(" & ") for line in lines if line.endswith(r" \\")]


def test_text_is_escaped_and_numbers_are_typeset(tmp_path):
    arsw.export(TABLE, tmp_path / "a.tex")
    labels, numbers, counts, flags = zip(*rows(tmp_path / "a.tex"), strict=True)
    assert labels[1:] == tuple(SPELT.values())
    typeset = (r"$-1.5 \times 10^{-7}$", "$1.00012$", "$1{,}234{,}568$", "", r"$\infty$")
    assert numbers == (r"a\_b", *typeset)
    assert (counts[2], flags[2]) == ("$1$", "yes")


def test_the_command_typesets_any_table_of_a_run(run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pairs = {"from_id": ["=1", "007"], "to_id": ["01", "1.10"], "value": [0.123456789, np.nan]}
    arsw.export(pd.DataFrame(pairs).assign(other=1), "links.csv")
    assert run("export links.csv --out a.tex --keep to_id --keep value")[0] == 0
    assert rows(tmp_path / "a.tex")[1:] == [["=1", "01", "$0.123457$"], ["007", "1.10", ""]]
    status, said = run("export links.csv --out b.tex --keep values")
    assert status == 2 and "no column 'values'" in said


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_latex_accepts_short_and_long_tables(base, tmp_path):
    arsw.export(TABLE, tmp_path / "short.tex")
    arsw.export(pd.concat([TABLE] * 30), tmp_path / "long.tex")
    base.export(tmp_path / "city.tex")
    inputs = r"\input{short} \input{long} \input{city}"
    start = r"\documentclass{article}\usepackage{booktabs,longtable}\begin{document}"
    (tmp_path / "paper.tex").write_text(start + inputs + r"\end{document}")
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "paper.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, errors="replace")
    assert done.returncode == 0, done.stdout
    assert int(re.search(r"\((\d+) pages", done.stdout)[1]) >= 4
