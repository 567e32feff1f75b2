"""The `casadi-penalty` command."""

from __future__ import annotations

import io
import os
import sys
from collections.abc import Sequence

from casadi_penalty.cli import ampl

NOT_SOLVED, BAD_INPUT, INTERRUPTED = 1, 2, 130


def main(arguments: Sequence[str] | None = None) -> int:
    arguments = sys.argv[1:] if arguments is None else arguments
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            # Messages hold Greek letters and users' names, which the terminal may lack.
            stream.reconfigure(errors="replace")
    try:
        if ampl.is_call(arguments):
            ampl.serve(arguments)
            return 0
        # A modelling system starts this process for each solve, and should not wait for the rest to load.
        from casadi_penalty.cli import subcommands

        return 0 if subcommands.run(arguments) else NOT_SOLVED
    except BrokenPipeError:
        # The reader has gone, as with `| head`. Stop Python from complaining again as it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return NOT_SOLVED
    except (OSError, RuntimeError, ValueError) as error:
        print(f"casadi-penalty: {error}", file=sys.stderr)
        return BAD_INPUT
    except KeyboardInterrupt:
        return INTERRUPTED
