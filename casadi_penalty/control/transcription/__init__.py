"""From a statement and a mesh to a nonlinear program."""
