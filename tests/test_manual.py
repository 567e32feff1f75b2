"""Run the examples, and the code in the README and docs/, from an empty folder.

A page's Python blocks run in order as one script. One that starts with `# name.py` is also saved under that
name. Of the shell blocks, the `casadi-penalty` commands run; CI itself runs those that install and test.
"""

import os
import re
import shlex
import shutil
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest

import casadi_penalty

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLES = sorted((ROOT / "examples").glob("*.py"))


def blocks(page, *languages):
    found = re.findall(
        r"^ *```(\w*)\n(.*?)^ *```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE
    )
    return [textwrap.dedent(code) for language, code in found if language in languages]


def commands(page):
    lines = "".join(blocks(page, "sh", "bash", "console")).replace("\\\n", " ").splitlines()
    lines = (line.removeprefix("$ ") for line in lines)
    return [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("casadi-penalty ")]


def run(folder, *arguments):
    environment = os.environ | {"MPLBACKEND": "agg", "PYTHONUTF8": "1"}
    done = subprocess.run(
        [sys.executable, *arguments],
        cwd=folder,
        env=environment,
        capture_output=True,
        encoding="utf-8",
        timeout=300,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.parametrize(
    "page", [p for p in PAGES if blocks(p, "python") or commands(p)], ids=lambda p: p.name
)
@pytest.mark.slow
def test_the_code_on_a_page_runs(page, tmp_path):
    shutil.copytree(ROOT / "models", tmp_path / "models")
    code = blocks(page, "python")
    for block in code:
        if named := re.match(r"# (\w+\.py)\n", block):
            (tmp_path / named[1]).write_text(block, encoding="utf-8")
    (tmp_path / "page.py").write_text("\n".join(code), encoding="utf-8")
    run(tmp_path, "page.py")
    for command in commands(page):
        run(tmp_path, "-m", "casadi_penalty", *command)


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda example: example.name)
@pytest.mark.slow
def test_an_example_runs_and_writes_what_it_says(example, tmp_path):
    assert run(tmp_path, str(example))
    promised = re.findall(r"Writes (\w+\.png)", example.read_text(encoding="utf-8"))
    assert [path.name for path in tmp_path.iterdir()] == promised


def test_the_reference_lists_every_public_name():
    listed = re.findall(
        r"^::: casadi_penalty\.(\w+)$", (ROOT / "docs/api.md").read_text("utf-8"), re.MULTILINE
    )
    assert sorted(listed) == sorted(casadi_penalty.__all__)
