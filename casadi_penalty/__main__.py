"""`python -m casadi_penalty` is the `casadi-penalty` command."""

from casadi_penalty.cli.command import main

if __name__ == "__main__":
    raise SystemExit(main())
