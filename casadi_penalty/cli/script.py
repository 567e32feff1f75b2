"""`casadi-penalty run`: a script as Python would run it, with this solver in IPOPT's place."""

from __future__ import annotations

import runpy
import sys
import traceback
from collections.abc import Sequence
from pathlib import Path

from casadi_penalty.compat.patch import patched


def run(script: Path, arguments: Sequence[str]) -> bool:
    """Return whether it ended without an exception. The script's own `sys.exit` passes through."""
    if not script.is_file():
        raise ValueError(f"{script}: {'a folder, not a file' if script.is_dir() else 'no such file'}.")
    before = sys.argv, sys.path
    sys.argv, sys.path = [str(script), *arguments], [str(script.resolve().parent), *sys.path]
    try:
        with patched(replace="ipopt"):
            runpy.run_path(str(script), run_name="__main__")
    except Exception as error:
        # The traceback starts in the script, as it would without us.
        frame = error.__traceback__
        while frame and frame.tb_frame.f_code.co_filename != str(script):
            frame = frame.tb_next
        traceback.print_exception(type(error), error, frame)
        return False
    finally:
        sys.argv, sys.path = before
    return True
