"""What is particular to the export of an estimator."""

from __future__ import annotations

import os

from casadi_penalty import kernel
from casadi_penalty.arrays import Vector
from casadi_penalty.codegen.functions import Functions
from casadi_penalty.control.online.export.source import Export, Parameter, entry_names
from casadi_penalty.control.online.plant import Plant
from casadi_penalty.control.online.real_time import evaluators
from casadi_penalty.control.online.receding import as_tables
from casadi_penalty.control.statement.symbols import Kind


def export_estimator(
    folder: str | os.PathLike[str], name: str, plant: Plant, functions: Functions, tables: dict[str, Vector]
) -> None:
    controls, estimated = entry_names(plant.model.visible(Kind.CONTROL)), plant.names()[plant.estimated]
    # To its parameters, the estimator has one interval, which ends now.
    tables = tables | as_tables(
        controls=len(controls),
        clock=0,
        mesh=[-1, 0],
        expected_horizon=tables["dt"],
        discrete=plant.model.discrete,
    )
    window = kernel.Window(tables, *(routine.for_kernel() for routine in plant.routines))
    estimator = kernel.Estimator(window, tables, evaluators(functions))
    parameters = [Parameter(q, slots, plant.profiles[q.name]) for q, slots in plant.slots.items()]
    words = {
        "states": plant.states,
        "estimated": len(estimated),
        "controls": len(controls),
        "measured": plant.outputs,
        "window": int(tables["steps"][0]),
        "line": " ".join("0" * (plant.outputs + len(controls))),
    }
    signals = {"estimate": estimated, "control": controls}
    Export(name, "estimator", estimator, functions, plant.routines, tables, parameters, signals).write(
        folder, words, {}
    )
