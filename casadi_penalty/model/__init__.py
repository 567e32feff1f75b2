"""The problem as the solver sees it: symbols, bounds, names and structure."""
