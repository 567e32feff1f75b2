"""All that compiling and caching a model need to know of the system, processor and compiler."""

from __future__ import annotations

import functools
import os
import platform
import shlex
import stat
import sys
from contextlib import suppress

COMPILERS = ("cc", "gcc", "clang")
NATIVE = "-march=native"
# The lines of /proc/cpuinfo that decide what -march=native means, on x86, Arm, POWER and RISC-V.
_CPU_FIELDS = {"vendor_id", "cpu family", "model", "flags", "Features", "CPU part", "cpu", "isa"}
_WINDOWS = sys.platform == "win32"

# Pieces are vectorised already, so higher levels add compile time and little else.
PIECE_FLAGS = ("-O1", "-fexpensive-optimizations", "-ffp-contract=fast", "-w")
# What the C of pieces needs beyond the standard: P, a vector of four doubles, and three macros.
PIECE_DIALECT = """typedef double P __attribute__((vector_size(32)));
#define SEPARATE __attribute__((noinline))
#define NOT_A_NUMBER __builtin_nan("")
#define UNBOUNDED __builtin_inf()
"""


def library_flags(compiler: list[str]) -> list[str]:
    """Return the flags that make a library which loads by its path alone."""
    if not _WINDOWS:
        return ["-shared", "-fPIC"]
    if "clang" in " ".join(compiler).lower():
        return ["-shared"]
    # GCC spills AVX registers as if Windows aligned the stack for them, which it does not.
    return ["-shared", "-static", "-Wa,-muse-unaligned-vector-move"]


def words(command: str) -> list[str]:
    """Split a command as a shell would. On Windows a backslash is part of a path."""
    return shlex.split(command.replace("\\", "\\\\") if _WINDOWS else command)


@functools.cache
def machine() -> tuple[str, ...]:
    """Describe the CPU and C library: the nodes of a cluster often share one home folder."""
    cpu = []
    with suppress(OSError), open("/proc/cpuinfo", encoding="ascii", errors="replace") as lines:
        for line in lines:
            if not line.strip():  # the first core is enough
                break
            if line.partition(":")[0].strip() in _CPU_FIELDS:
                cpu.append(line)
    libc = ""
    with suppress(AttributeError, ValueError, OSError):
        libc = os.confstr("CS_GNU_LIBC_VERSION") or ""
    # Where the CPU cannot be read, no other host may share an entry.
    return (platform.system(), platform.machine(), libc, *(cpu or [platform.node()]))


def user() -> int:
    return 0 if _WINDOWS else os.getuid()


def is_private(status: os.stat_result) -> bool:
    """Whether only this user can write to the file. Windows guards the user's folders by other means."""
    writable = status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
    return _WINDOWS or (status.st_uid == user() and not writable and not stat.S_ISLNK(status.st_mode))
