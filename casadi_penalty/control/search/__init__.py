"""The search for a mesh on which the answer is that of the continuous problem: `Ocp.solve`."""
