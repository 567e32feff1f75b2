"""`nlpsol`: one problem solved often, with its options in IPOPT's spelling, sensitivities and failures."""
