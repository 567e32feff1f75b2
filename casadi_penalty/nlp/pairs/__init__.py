"""Complementarity: pairs 0 ≤ a ⟂ b ≥ 0, found from the graph and solved by relaxation."""
