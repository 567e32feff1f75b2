"""A controller written out as C++ source that needs neither Python nor CasADi."""
