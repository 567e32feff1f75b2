"""`casadi.Opti` with this solver behind it."""
