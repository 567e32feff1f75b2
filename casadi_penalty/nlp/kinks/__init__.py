"""Kinks such as fabs and fmax: those that enter convexly are solved exactly, and the rest are named."""
