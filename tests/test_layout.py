"""What import-linter does not see: private names, and what an import costs."""

import ast
import subprocess
import sys
from pathlib import Path

import casadi_penalty

PACKAGE = Path(casadi_penalty.__file__).parent
# NamedTuple's and ctypes' public names, CasADi's extension module, and the kernel's builds.
NOT_OURS = {"_replace", "_fields", "_asdict", "_make", "_name", "_casadi", "_avx2", "_portable", "_cpu"}


def foreign_private_names(text):
    own, used = set(), set()
    for node in ast.walk(ast.parse(text)):
        match node:
            case ast.FunctionDef(name=name) | ast.ClassDef(name=name) | ast.Name(id=name, ctx=ast.Store()):
                own.add(name)
            case ast.Attribute(attr=name, ctx=ast.Store()):
                own.add(name)
            case ast.Attribute(attr=name, value=holder) if ast.unparse(holder) not in ("self", "super()"):
                used.add(name)
            case ast.alias(name=name):
                used.add(name)
    return {name for name in used - own - NOT_OURS if name.startswith("_") and not name.endswith("__")}


def test_no_module_uses_anothers_private_names():
    assert foreign_private_names("from a import _b\nc._d, self._e") == {"_b", "_d"}
    found = {str(path): foreign_private_names(path.read_text("utf-8")) for path in PACKAGE.rglob("*.py")}
    assert not {name: names for name, names in found.items() if names}


def test_importing_the_package_loads_nothing_heavy():
    code = "import sys, casadi_penalty; print({'matplotlib', 'dask', 'loky', 'tqdm'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
