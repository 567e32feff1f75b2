"""A reader for the .nl files that AMPL, Pyomo and JuMP write."""
