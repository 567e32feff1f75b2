"""The compiler and its cache."""

import os
import shlex
import shutil
import stat
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import casadi as ca
import pytest

import casadi_penalty
from casadi_penalty.codegen import cache, compiler
from casadi_penalty.codegen.compiler import CacheError, CompileError, load


def source(value=42):
    return f"int answer(void) {{ return {value}; }}"


def cached(text, flags=(), libraries=()):
    """What `load` would find without compiling."""
    return compiler._load_entry(compiler._key(compiler._find_compiler(), text, flags, libraries))


def load_elsewhere(value=42):
    """Start a process that loads `source(value)` and prints the answer."""
    code = f"from casadi_penalty.codegen.compiler import load; print(load({source(value)!r}).answer())"
    return subprocess.Popen([sys.executable, "-c", code], stdout=subprocess.PIPE, text=True)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    path = tmp_path / "a cache; $(with) 'odd' name"
    monkeypatch.setenv("CASADI_PENALTY_CACHE", str(path))
    monkeypatch.delenv("CC", raising=False)
    return path


@pytest.fixture
def wrap_compiler(tmp_path, monkeypatch):
    """Make CC a script that runs some shell code and then the real compiler."""

    def wrap(prelude):
        script = tmp_path / "my cc"
        script.write_text(f'#!/bin/sh\n{prelude}\nexec {shlex.quote(shutil.which("cc"))} "$@"\n')
        script.chmod(0o755)
        monkeypatch.setenv("CC", str(script))

    return wrap


def test_compiles_once_and_leaves_nothing_else(folder, tmp_path, monkeypatch):
    (here := tmp_path / "here").mkdir()
    monkeypatch.chdir(here)
    assert cached(source()) is None
    assert not folder.exists()
    library = load(source())
    monkeypatch.setattr(subprocess, "run", None)
    assert library.answer() == cached(source()).answer() == load(source()).answer() == 42
    assert list(folder.iterdir()) == [Path(library._name)]
    assert not list(here.iterdir())


def test_casadi_opens_the_library():
    x = ca.SX.sym("x")
    generator = ca.CodeGenerator("model")
    generator.add(ca.Function("f", [x], [ca.exp(x)]))
    assert float(ca.external("f", load(generator.dump(), ["-O1"])._name)(0)) == 1


@pytest.mark.skipif(sys.platform != "linux", reason="XDG_CACHE_HOME is Linux's convention")
def test_default_folder_is_the_users_cache(tmp_path, monkeypatch):
    monkeypatch.delenv("CASADI_PENALTY_CACHE")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert Path(load(source())._name).parent == tmp_path / "casadi_penalty"


def test_key_covers_everything_that_changes_the_code(wrap_compiler, monkeypatch):
    wrap_compiler("")
    load(source())
    assert cached(source(1)) is None
    assert cached(source(), ["-O2"]) is None
    assert cached(source(), [], ["m"]) is None
    for change in ((compiler.system, "machine", lambda: ("other",)), (casadi_penalty, "__version__", "0")):
        with monkeypatch.context() as patch:
            patch.setattr(*change)
            assert cached(source()) is None
    assert cached(source()) is not None
    wrap_compiler("# an upgrade")
    assert cached(source()) is None


def test_cc_may_have_arguments(monkeypatch):
    monkeypatch.setenv("CC", "cc -DVALUE=7")
    assert load(source("VALUE")).answer() == 7


def test_compiler_without_march_native(wrap_compiler):
    wrap_compiler('case "$*" in *-march=native*) echo "unknown option -march=native"; exit 1;; esac')
    assert load(source()).answer() == 42


@pytest.mark.parametrize(("variable", "named"), [("CC", "no-such-cc"), ("PATH", "cc, gcc, clang")])
def test_missing_compiler_is_named(variable, named, monkeypatch):
    monkeypatch.setenv(variable, "no-such-cc")
    with pytest.raises(CompileError, match=named):
        load(source())


@pytest.mark.parametrize("text", ["#error the_cause", "int the_cause(); int f() { return the_cause(); }"])
def test_failure_is_quoted(text, folder):
    with pytest.raises(CompileError, match="the_cause") as caught:
        load(text)
    assert not isinstance(caught.value, CacheError)
    assert not list(folder.iterdir())


def test_nowhere_to_write(folder):
    folder.write_text("a file is in the way")
    assert cached(source()) is None
    with pytest.raises(CacheError, match="CASADI_PENALTY_CACHE"):
        load(source())


def test_full_disk(wrap_compiler):
    wrap_compiler('echo "ld: final link failed: No space left on device"; exit 1')
    with pytest.raises(CacheError, match="No space"):
        load(source())


@pytest.mark.parametrize("damage", [lambda b: b[: len(b) // 3], lambda b: b[:-9] + b"\xff" + b[-8:]])
def test_damaged_entry_is_rebuilt(damage, folder):
    entry = Path(load(source())._name)
    content = entry.read_bytes()
    entry.unlink()  # not in place: this process has it mapped
    entry.write_bytes(damage(content))
    assert cached(source()) is None
    assert load(source()).answer() == 42
    assert len(list(folder.iterdir())) == 1


def test_private_whatever_the_umask(folder):
    before = os.umask(0)
    try:
        entry = Path(load(source())._name)
    finally:
        os.umask(before)
    assert stat.S_IMODE(folder.stat().st_mode) == stat.S_IMODE(entry.stat().st_mode) == 0o700
    entry.chmod(0o777)
    assert cached(source()) is None


def test_shared_folder_gets_a_private_corner(folder):
    folder.mkdir()
    folder.chmod(0o1777)
    corner = Path(load(source())._name).parent
    assert corner.parent == folder
    assert stat.S_IMODE(corner.stat().st_mode) == 0o700
    corner.chmod(0o777)
    with pytest.raises(CacheError, match="other users"):
        load(source())


@pytest.mark.parametrize("limit", ["MAX_ENTRIES", "MAX_BYTES"])
def test_least_recently_used_goes_first(limit, folder, monkeypatch):
    entries = [Path(load(source(value))._name) for value in (0, 1)]
    monkeypatch.setattr(cache, limit, 2 if limit == "MAX_ENTRIES" else 2.5 * entries[0].stat().st_size)
    (notes := folder / "notes.so").write_text("the user's own")
    (abandoned := folder / "casadi-penalty-build-x").mkdir()
    for age, path in enumerate([notes, abandoned, *entries]):
        os.utime(path, (age, age))
    cached(source(0))
    load(source(2))
    assert [cached(source(value)) is not None for value in range(3)] == [True, False, True]
    assert notes.exists()
    assert not abandoned.exists()


@pytest.mark.slow
def test_processes_and_threads_at_once(folder):
    processes = [load_elsewhere() for _ in range(3)]
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(lambda value: load(source(value)).answer(), [42, 1, 42, 1])) == [42, 1, 42, 1]
    assert [process.communicate()[0] for process in processes] == ["42\n"] * 3
    assert all(path.is_file() for path in folder.iterdir())
