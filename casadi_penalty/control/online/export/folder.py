"""Write an export's files, and never over anything else."""

from __future__ import annotations

import hashlib
import json
import os
from collections.abc import Mapping
from pathlib import Path

from casadi_penalty.files import write_folder

_MANIFEST, _FORMAT = "export.json", 1
_NAMES_SHOWN = 5


def replaceable(folder: Path) -> list[Path]:
    """Return the files of an earlier export in `folder`. Raise if it holds any other, or one was edited."""
    if not os.path.lexists(folder):
        return []
    if not folder.is_dir():
        raise ValueError(f"Cannot export to {folder}: it is not a folder.")
    known = _recorded(folder / _MANIFEST)
    files = sorted(path for path in folder.rglob("*") if path.is_symlink() or not path.is_dir())

    def is_ours(path: Path, name: str) -> bool:
        if path.is_symlink() or not path.is_file():
            return False
        return (
            bool(known) if name == _MANIFEST else name in known and known[name] == _digest(path.read_bytes())
        )

    names = {path: path.relative_to(folder).as_posix() for path in files}
    if others := [name for path, name in names.items() if not is_ours(path, name)]:
        listed = ", ".join(others[:_NAMES_SHOWN]) + " and more" * (len(others) > _NAMES_SHOWN)
        raise ValueError(
            f"Cannot export to {folder}: it holds files that are edited or not from an export ({listed}). "
            "Move them, or name another folder."
        )
    return files


def write(folder: Path, files: Mapping[str, bytes]) -> None:
    replaceable(folder)
    manifest = {"format": _FORMAT, "files": {name: _digest(content) for name, content in files.items()}}
    write_folder(folder, {_MANIFEST: json.dumps(manifest, indent=1).encode(), **files})


def _recorded(manifest: Path) -> dict[str, str]:
    try:
        content = json.loads(manifest.read_bytes()) if manifest.is_file() else {}
        return dict(content["files"]) if content["format"] == _FORMAT else {}
    except (ValueError, KeyError, TypeError):
        return {}


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()
