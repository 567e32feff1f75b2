"""Imports flow one way."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "casadi_penalty"
MAY_IMPORT = {
    "codegen": {"arrays", "model", "kernel", "codegen"},
    "sqp": {"arrays", "model", "kernel", "codegen", "sqp"},
}


@pytest.mark.parametrize("layer", MAY_IMPORT)
def test_a_layer_imports_only_those_before_it(layer):
    text = "".join(path.read_text("utf-8") for path in (PACKAGE / layer).rglob("*.py"))
    imported = set(re.findall(r"^\s*from casadi_penalty(?:\.| import )(\w+)", text, re.M)) - {"__version__"}
    assert imported and imported <= MAY_IMPORT[layer]


def test_importing_the_package_loads_nothing_heavy():
    code = "import sys, casadi_penalty; print({'matplotlib', 'dask', 'loky', 'tqdm'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
