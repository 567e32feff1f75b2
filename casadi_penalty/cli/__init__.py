"""The `casadi-penalty` command."""
