"""Optimal control: from a statement to its solution, off line and on line."""
