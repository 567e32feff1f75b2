"""Imported once by the process from which each run is forked, so that no run pays for loading a library."""

import os
from contextlib import suppress

import contestants
from cases import COLLECTION, Case

import casadi_penalty.nl.reader  # noqa: F401

for stream in (1, 2):
    os.dup2(os.open(os.devnull, os.O_WRONLY), stream)
tiny = Case("", "hs071", COLLECTION).build()
for name in filter(contestants.available, contestants.PLUGINS):
    with suppress(RuntimeError):
        contestants.build(name, tiny)(**tiny.arguments)
