"""Compile the native sweep into the wheel. Without a compiler the wheel is pure Python.

The libraries go in a package of their own, so that a clone finds them too. Their names hold the
digest of their source, so that it never loads those of another version.
"""

import hashlib
import importlib.util
import os
import platform
import shlex
import subprocess
import sys
import sysconfig
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

SOURCE = Path(__file__).parent / "jaxarsw" / "numerics" / "kernels" / "cpp"
# No -ffast-math: the code relies on infinity, NaN and the order of sums.
FLAGS = "-std=c++17 -O3 -DNDEBUG -ffp-contract=fast -fPIC -shared -fvisibility=hidden -w"
X86_BUILDS = {"avx2": "-mavx2 -mfma", "avx512": "-mavx512f -mfma"}


def compile_into(folder: Path) -> None:
    """One library for each set of instructions that a processor of this family may have."""
    jaxlib: Any = importlib.util.find_spec("jaxlib")
    headers = Path(jaxlib.origin).parent / "include"
    source = b"".join(path.read_bytes() for path in sorted(SOURCE.glob("[a-z]*.[ch]*")))
    digest = hashlib.sha256(source).hexdigest()[:16]
    builds = {"baseline": ""} | (X86_BUILDS if platform.machine() == "x86_64" else {})

    def build(name: str) -> None:
        command = shlex.split(f"{os.environ.get('CXX', 'c++')} {FLAGS} {builds[name]}")
        files = [f"-I{headers}", SOURCE / "library.cc", "-o", folder / f"{name}-{digest}.so"]
        subprocess.run([*command, *files], check=True)

    with ThreadPoolExecutor() as pool:
        list(pool.map(build, builds))


class NativeSweep(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        self.folder = tempfile.TemporaryDirectory()
        if os.name != "posix":  # MSVC has no vector types, and MinGW misaligns them
            return
        try:
            compile_into(Path(self.folder.name))
        except (OSError, subprocess.CalledProcessError) as error:
            print(f"The native sweep was not built, so JAX will do it: {error}", file=sys.stderr)
            return
        files = "force_include_editable" if version == "editable" else "force_include"
        build_data[files][self.folder.name] = "jaxarsw_native"
        # They use none of Python's own interface, so they suit any version of it.
        system = sysconfig.get_platform().replace("-", "_").replace(".", "_")
        build_data.update(pure_python=False, tag=f"py3-none-{system}")

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        self.folder.cleanup()
