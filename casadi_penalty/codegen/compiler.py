"""From C source to a loaded library, by way of the cache."""

from __future__ import annotations

import ctypes
import errno
import os
import shutil
import subprocess
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import casadi as ca

import casadi_penalty
from casadi_penalty.codegen import cache, system

# How a compiler, run in the C locale, says that the fault is the disk's.
_DISK_FAULTS = tuple(os.strerror(code) for code in (errno.ENOSPC, errno.EDQUOT, errno.EROFS, errno.EFBIG))


class CompileError(RuntimeError):
    """There is no C compiler, or it rejected the source."""


class CacheError(CompileError):
    """There is nowhere to write a library, or to run one from."""


def load(source: str, flags: Sequence[str] = (), libraries: Sequence[str] = ()) -> ctypes.CDLL:
    """Compile `source` unless the cache has it, and load it. `libraries` are names, as after `-l`."""
    compiler = _find_compiler()
    key = _key(compiler, source, flags, libraries)
    if (library := _load_entry(key)) is not None:
        return library
    try:
        with cache.workshop() as folder:
            entry = cache.publish(key, _compile(compiler, source, flags, libraries, folder))
    except OSError as error:
        raise CacheError(_no_room(error)) from error
    try:
        return ctypes.CDLL(str(entry))
    except OSError as error:
        with suppress(OSError):
            entry.unlink()
        if "symbol" in str(error).replace(str(entry), "").lower():
            raise CompileError(f"The compiled model does not load: {error}") from error
        raise CacheError(_no_room(error)) from error  # mounted noexec, most likely


def _load_entry(key: str) -> ctypes.CDLL | None:
    if (entry := cache.find(key)) is not None:
        with suppress(OSError):  # trimmed by another process since it was found
            return ctypes.CDLL(str(entry))
    return None


def _find_compiler() -> list[str]:
    """Return the compiler's command. As for make, CC may have several words, such as `ccache gcc`."""
    if chosen := os.environ.get("CC", "").strip():
        with suppress(ValueError):  # an unbalanced quote
            program, *words = [chosen] if os.path.isfile(chosen) else system.words(chosen)
            if path := shutil.which(program):
                return [os.path.abspath(path), *words]
        raise CompileError(f"The C compiler {chosen!r}, named by the CC environment variable, was not found.")
    for name in system.COMPILERS:
        if path := shutil.which(name):
            return [os.path.abspath(path)]
    raise CompileError(
        f"No C compiler was found: none of {', '.join(system.COMPILERS)} is on the PATH. "
        "Install one, name one in the CC environment variable, or set the option codegen to 'off'."
    )


def _key(compiler: list[str], source: str, flags: Sequence[str], libraries: Sequence[str]) -> str:
    # A program's size and date stand for its version, which would take a process to ask for.
    programs = []
    for path in filter(None, map(shutil.which, compiler)):
        status = os.stat(path)
        programs.append((os.path.realpath(path), status.st_size, status.st_mtime_ns))
    versions = (casadi_penalty.__version__, ca.__version__)
    setting = (compiler, programs, list(flags), list(libraries), system.machine(), versions)
    return cache.digest(f"{setting!r}\n{source}".encode())


def _compile(
    compiler: list[str], source: str, flags: Sequence[str], libraries: Sequence[str], folder: Path
) -> Path:
    (folder / "model.c").write_text(source, encoding="utf-8")
    links = [f"-l{name}" for name in (*libraries, "m")]
    arguments = [*system.library_flags(compiler), *flags, "model.c", "-o", "model.so", *links]
    run = _run([*compiler, system.NATIVE, *arguments], folder)
    if run.returncode and ("march" in run.stdout or "native" in run.stdout):
        run = _run([*compiler, *arguments], folder)
    library = folder / "model.so"
    if run.returncode == 0 and library.is_file():
        return library
    output = "\n".join(line[:200] for line in run.stdout.splitlines()[:12])
    if any(fault in run.stdout for fault in _DISK_FAULTS):
        raise CacheError(_no_room(output))
    raise CompileError(f"The C compiler {compiler[0]} failed with status {run.returncode}:\n{output}")


def _run(command: list[str], folder: Path) -> subprocess.CompletedProcess[str]:
    try:
        return subprocess.run(
            command,
            cwd=folder,
            env=os.environ | {"LC_ALL": "C", "TMPDIR": str(folder)},
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            errors="replace",
        )
    except OSError as error:
        raise CompileError(f"The C compiler {command[0]} could not be started: {error}") from error


def _no_room(cause: object) -> str:
    return f"The compile cache cannot be used ({cause}). Set CASADI_PENALTY_CACHE to a writable folder."
