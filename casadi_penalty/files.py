"""Write a file, or a folder, whole or not at all: what was there before survives a failure.

The new content is written under a hidden name beside its place, and a rename publishes it.
"""

from __future__ import annotations

import errno
import os
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

AnyPath = str | os.PathLike[str]


def write_file(path: AnyPath, content: bytes) -> None:
    """Make `content` that of the file. A link to the file stays a link, and its permissions stay too."""
    given = Path(path)
    with _naming(given):
        if given.exists() and not given.is_file():  # a pipe or a device has nothing to lose
            given.write_bytes(content)
            return
        target = Path(os.path.realpath(given))
        if target.exists() and not os.access(target, os.W_OK):  # a rename would not ask
            raise PermissionError(errno.EACCES, os.strerror(errno.EACCES))
        draft = _hidden(target.parent)
        try:
            _store(draft, content)
            if target.exists():
                shutil.copymode(target, draft)
            os.replace(draft, target)
        except OSError as error:
            # A file that is mounted, or in a folder that is not ours, can be written but not replaced.
            if error.errno not in (errno.EACCES, errno.EPERM, errno.EBUSY) or not target.exists():
                raise
            _overwrite(target, content)
        finally:
            draft.unlink(missing_ok=True)


def write_folder(path: AnyPath, files: Mapping[str, bytes]) -> None:
    """Make `files`, by their relative paths, all that the folder holds.

    Whatever it held is deleted, so the caller must first have checked that it may be.
    """
    target = Path(os.path.realpath(path))
    with _naming(Path(path)):
        exists = target.exists()
        if exists and not target.is_dir():
            raise NotADirectoryError(errno.ENOTDIR, os.strerror(errno.ENOTDIR))
        stays = exists and not _can_move(target)
        work = _hidden(target if stays else target.parent)
        new, old = work / "new", work / "old"
        try:
            new.mkdir(parents=True)
            for name, content in files.items():
                (new / name).parent.mkdir(parents=True, exist_ok=True)
                _store(new / name, content)
            if stays:
                old.mkdir()
                moves = [(entry, old / entry.name) for entry in target.iterdir() if entry != work]
                moves += [(entry, target / entry.name) for entry in new.iterdir()]
            elif exists:
                shutil.copymode(target, new)
                moves = [(target, old), (new, target)]
            else:
                moves = [(new, target)]
            _move_all(moves)
            shutil.rmtree(old, ignore_errors=True)
        finally:
            # If even moving back has failed, `old` is the only copy.
            if not (old.is_dir() and any(old.iterdir())):
                shutil.rmtree(work, ignore_errors=True)


def _hidden(folder: Path) -> Path:
    return folder / f".casadi-penalty-{os.urandom(6).hex()}.tmp"


def _store(path: Path, content: bytes) -> None:
    with open(path, "xb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())  # or a crash could publish the name before the content


def _overwrite(path: Path, content: bytes) -> None:
    """Write in place. The file is cut only at the end, so that its old content always fits back in."""
    earlier = path.read_bytes()

    def put(data: bytes) -> None:
        with open(path, "r+b") as file:
            file.write(data)
            file.truncate()

    try:
        put(content)
    except BaseException:
        put(earlier)
        raise


def _can_move(folder: Path) -> bool:
    """Moving the working folder would strand the user's shell in the deleted one."""
    return (
        os.access(folder.parent, os.W_OK)
        and not os.path.ismount(folder)
        and not Path.cwd().resolve().is_relative_to(folder)
    )


def _move_all(moves: list[tuple[Path, Path]]) -> None:
    begun = []
    try:
        for source, destination in moves:
            begun.append((source, destination))
            os.rename(source, destination)
    except BaseException:
        for source, destination in reversed(begun):
            if not os.path.lexists(source):
                os.rename(destination, source)
        raise


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    """Make an error name the user's path, not a hidden one."""
    try:
        yield
    except OSError as error:
        if error.errno is None:
            raise
        raise OSError(error.errno, error.strerror, str(path)) from None
