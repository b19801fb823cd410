"""Rules on imports between files. import-linter checks those between folders."""

import ast
import subprocess
import sys
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import pytest

import jaxarsw

PACKAGE = Path(jaxarsw.__file__).parent
FILES = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__"): path
    for path in PACKAGE.rglob("*.py")
}


def imports(module):
    """Each (module, name) that a file imports, even inside a function, when it runs."""
    path = FILES[module]
    package = module if path.name == "__init__.py" else module.rpartition(".")[0]
    tree = ast.parse(path.read_text(encoding="utf-8"))
    for node in ast.walk(tree):
        if isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING":
            node.body = []
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from ((alias.name, "") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            source = resolve_name("." * node.level + (node.module or ""), package)
            for alias in node.names:
                whole = f"{source}.{alias.name}"
                yield (whole, "") if whole in FILES else (source, alias.name)


IMPORTS = {module: list(imports(module)) for module in FILES}


def test_no_files_import_each_other_in_a_circle():
    graph = {module: {source for source, _ in found} for module, found in IMPORTS.items()}
    assert set(TopologicalSorter(graph).static_order()) >= set(FILES)


def test_no_private_name_is_imported():
    crossing = [
        f"{module} imports {name} from {source}"
        for module, found in IMPORTS.items()
        for source, name in found
        if name.startswith("_") and not name.startswith("__")
    ]
    assert not crossing


def test_one_file_imports_jaxopt():
    users = [m for m, found in IMPORTS.items() if any("jaxopt" in source for source, _ in found)]
    assert users == ["jaxarsw.numerics.least_squares"]


@pytest.mark.slow
def test_the_default_optimiser_and_every_module_do_without_jaxopt():
    program = f"""
import importlib, sys
sys.modules["jaxopt"] = None  # so that importing it fails
for module in {sorted(set(FILES) - {"jaxarsw.__main__"})}:
    importlib.import_module(module)
import jax, jax.numpy as jnp
from jaxarsw.numerics.least_squares import Box, minimise
jax.config.update("jax_enable_x64", True)
one = jnp.ones(1)
best = minimise(lambda x: x - 0.5, 0 * one, Box(-one, one), "optimistix", 50)
assert abs(best.point[0] - 0.5) < 1e-6
"""
    subprocess.run([sys.executable, "-c", program], check=True, cwd=PACKAGE.parent)
