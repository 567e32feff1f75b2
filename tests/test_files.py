"""A file or a folder appears whole or not at all."""

import errno
import os
import threading

import pytest

from casadi_penalty import files

posix = pytest.mark.skipif(os.name != "posix", reason="needs links, pipes and permissions")
OLD = {"a.txt": b"old a", "sub/b.txt": b"old b", "gone.txt": b"old"}
NEW = {"a.txt": b"new a", "sub/b.txt": b"new b", "sub/deep/c.txt": b"new c"}


def held(folder):
    return {p.relative_to(folder).as_posix(): p.read_bytes() for p in folder.rglob("*") if p.is_file()}


def fail_once(monkeypatch, name, call, error):
    """Make the `call`-th use of `os.name` raise."""
    real, count = getattr(os, name), iter(range(1000))

    def failing(*arguments):
        if next(count) == call:
            raise error
        return real(*arguments)

    monkeypatch.setattr(os, name, failing)


@pytest.mark.parametrize("error", [OSError(errno.ENOSPC, "No space"), KeyboardInterrupt()])
@pytest.mark.parametrize("step", ["fsync", "replace"])
def test_a_failed_write_keeps_the_old_file_and_leaves_nothing(tmp_path, monkeypatch, step, error):
    files.write_file(tmp_path / "out", b"old")
    fail_once(monkeypatch, step, 0, error)
    with pytest.raises(type(error)):
        files.write_file(tmp_path / "out", b"new")
    assert held(tmp_path) == {"out": b"old"}


def test_an_error_names_the_users_path(tmp_path):
    with pytest.raises(FileNotFoundError) as caught:
        files.write_file(tmp_path / "nowhere" / "out.json", b"")
    assert caught.value.filename == str(tmp_path / "nowhere" / "out.json")


def test_a_file_that_cannot_be_replaced_is_written_in_place(tmp_path, monkeypatch):
    files.write_file(tmp_path / "out", b"old and long")
    fail_once(monkeypatch, "replace", 0, OSError(errno.EBUSY, "Busy"))
    files.write_file(tmp_path / "out", b"new")
    assert held(tmp_path) == {"out": b"new"}


@posix
def test_links_permissions_and_pipes_stay(tmp_path):
    real, link, pipe = tmp_path / "real", tmp_path / "link", tmp_path / "pipe"
    real.write_bytes(b"old")
    real.chmod(0o600)
    link.symlink_to(real)
    files.write_file(link, b"new")
    assert link.is_symlink() and real.read_bytes() == b"new" and real.stat().st_mode & 0o777 == 0o600
    os.mkfifo(pipe)
    writer = threading.Thread(target=files.write_file, args=(pipe, b"through"))
    writer.start()
    assert pipe.read_bytes() == b"through" and pipe.is_fifo()
    writer.join()


@pytest.mark.parametrize("from_inside", [False, True])
def test_a_folder_is_old_or_new_whichever_step_fails(tmp_path, monkeypatch, from_inside):
    folder = tmp_path / "made" / "out"
    files.write_folder(folder, OLD)
    monkeypatch.chdir(folder if from_inside else tmp_path)
    steps = [("fsync", k) for k in range(3)] + [("rename", k) for k in range(5 if from_inside else 2)]
    for name, call in steps:
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            fail_once(patch, name, call, KeyboardInterrupt())
            files.write_folder(folder, NEW)
        assert held(folder) == OLD and not list(tmp_path.rglob(".*"))
    files.write_folder(folder, NEW)
    assert held(folder) == NEW and not list(tmp_path.rglob(".*"))
    assert os.path.samefile(".", folder) == from_inside


def test_a_folder_does_not_replace_a_file(tmp_path):
    (tmp_path / "out").write_bytes(b"mine")
    with pytest.raises(NotADirectoryError):
        files.write_folder(tmp_path / "out", NEW)
    assert held(tmp_path) == {"out": b"mine"}
