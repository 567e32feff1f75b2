"""Run the examples, and the code in the README and docs/, from an empty folder.

A page's Python blocks run in order as one script. One that starts with `# name.py` is also saved under that
name. Of the shell blocks, the `casadi-penalty` commands run; CI itself runs those that install and test.
What the code prints must be what its comments show: manual.py has the rule.
"""

import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import manual
import pytest

import casadi_penalty

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLES = sorted((ROOT / "examples").glob("*.py"))


def blocks(page, *languages):
    return manual.blocks(page.read_text(encoding="utf-8"), *languages)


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
def test_the_code_on_a_page_runs_and_prints_what_it_shows(page, tmp_path):
    shutil.copytree(ROOT / "models", tmp_path / "models")
    code = blocks(page, "python")
    for block in code:
        if named := re.match(r"# (\w+\.py)\n", block):
            (tmp_path / named[1]).write_text(block, encoding="utf-8")
    script, shown = manual.marked("\n".join(code))
    (tmp_path / "page.py").write_text(script, encoding="utf-8")
    output = run(tmp_path, "page.py")
    assert manual.wrong_comments(shown, output) == []
    for command in commands(page):
        run(tmp_path, "-m", "casadi_penalty", *command)


@pytest.mark.parametrize(
    "code, right",
    [
        ("print(1.5708, 'Solve_Succeeded')  # 1.57 Solve_Succeeded; a remark", True),
        ("print([1 - 1e-9, -1e-12], 2.04e-5)  # [1, 0] 2.0e-5", True),
        ("print(1, 2, 3, 4)  # 1 ... 4", True),
        ("for k in (1, 2):\n    print(\n        k\n    )  # 1 2", True),
        ("print('# 2')\nx = 1  # not a print", True),
        ("print(1.58)  # 1.57", False),
        ("print(-1.57)  # 1.57", False),
        ("print(1.2)  # 1", False),
        ("print(3e-5)  # 2e-5", False),
        ("print(float('nan'))  # 0.0", False),
        ("print(False)  # True", False),
        ("print(1, 2)  # 1", False),
        ("print(1)  # 1 2", False),
        ("print(1, 2, 3)  # 1 ... 4", False),
        ("print(1.57)  # about 1.57", False),
        ("if False:\n    print(1)  # ...", False),
    ],
)
def test_a_comment_is_held_to_what_is_printed(code, right, capsys):
    script, shown = manual.marked(code)
    exec(script, {})
    assert (manual.wrong_comments(shown, capsys.readouterr().out) == []) == right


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


def test_the_readmes_links_lead_to_files():
    """mkdocs checks those of the other pages."""
    links = re.findall(r"\]\((?!\w+://)([^)#]+)", (ROOT / "README.md").read_text("utf-8"))
    assert links and [link for link in links if not (ROOT / link).exists()] == []
