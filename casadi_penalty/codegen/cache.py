"""The folder of compiled models: private, written atomically, checked before use and bounded.

An entry is one file, `<key>-<digest of its content>-<nonce>.so`, so a rename publishes it whole and no
lock between processes is needed. The nonce matters because the loader knows libraries by their path:
without it, a rebuilt entry would resolve to the damaged one that the process had already mapped.
"""

from __future__ import annotations

import hashlib
import os
import re
import shutil
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from casadi_penalty.codegen.system import is_private, user

MAX_BYTES = 256 << 20
MAX_ENTRIES = 512
# No compilation takes this many seconds, so an older workshop belongs to a killed process.
_ABANDONED = 24 * 3600

# Only files that match are ever deleted: the folder may be one that the user keeps other things in.
_ENTRY = re.compile(r"[0-9a-f]{32}-([0-9a-f]{32})-[0-9a-f]{8}\.so")
_WORKSHOP = "casadi-penalty-build-"


def digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:32]


def find(key: str) -> Path | None:
    """Return the intact entry for `key`, if there is one. Damaged ones are deleted."""
    try:
        folder = _folder(create=False)
        names = sorted(name for name in os.listdir(folder) if name.startswith(key))
    except OSError:
        return None
    for name in names:
        if not (entry := _ENTRY.fullmatch(name)):
            continue
        path = folder / name
        with suppress(OSError):
            if is_private(path.lstat()) and digest(path.read_bytes()) == entry[1]:
                with suppress(OSError):  # a read-only cache still serves what it holds
                    os.utime(path)
                return path
            path.unlink()
    return None


@contextmanager
def workshop() -> Iterator[Path]:
    """A scratch folder on the cache's own file system. Raises OSError if there can be none."""
    with tempfile.TemporaryDirectory(
        prefix=_WORKSHOP, dir=_folder(create=True), ignore_cleanup_errors=True
    ) as path:
        yield Path(path)


def publish(key: str, library: Path) -> Path:
    """Move a library out of its workshop into the cache, and return the entry."""
    if (rival := find(key)) is not None:
        return rival
    folder = library.parent.parent
    entry = folder / f"{key}-{digest(library.read_bytes())}-{os.urandom(4).hex()}.so"
    library.chmod(0o700)
    library.replace(entry)
    _trim(folder, keep=entry)
    return entry


def _folder(*, create: bool) -> Path:
    if not (chosen := os.environ.get("CASADI_PENALTY_CACHE")):
        from platformdirs import user_cache_dir  # slow to import

        chosen = user_cache_dir("casadi_penalty", appauthor=False)
    folder = Path(os.path.abspath(os.path.expanduser(chosen)))
    if create:
        folder.mkdir(0o700, parents=True, exist_ok=True)
    if is_private(folder.stat()):
        return folder
    # Whoever can write to the folder can run code as this user, so take a corner of a shared one.
    folder /= f"casadi-penalty-{user()}"
    if create:
        folder.mkdir(0o700, exist_ok=True)
    if not is_private(folder.lstat()):
        raise PermissionError(f"other users can write to {folder}")
    return folder


def _trim(folder: Path, keep: Path) -> None:
    """Delete the entries used longest ago. A process that has one loaded is not disturbed."""
    entries = []
    for path in folder.iterdir():
        with suppress(OSError):  # another process may be trimming too
            status = path.lstat()
            if _ENTRY.fullmatch(path.name):
                entries.append((path == keep, status.st_mtime_ns, status.st_size, path))
            elif path.name.startswith(_WORKSHOP) and time.time() - status.st_mtime > _ABANDONED:
                shutil.rmtree(path)
    total = 0
    for count, (kept, _, size, path) in enumerate(sorted(entries, reverse=True), start=1):
        total += size
        if not kept and (total > MAX_BYTES or count > MAX_ENTRIES):
            with suppress(OSError):
                path.unlink()
