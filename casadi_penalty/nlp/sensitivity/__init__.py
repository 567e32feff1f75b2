"""A solver as a node of CasADi's graphs, with derivatives from the KKT conditions at the solution."""
