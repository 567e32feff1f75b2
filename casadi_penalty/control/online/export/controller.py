"""What is particular to the export of a controller."""

from __future__ import annotations

import os

import casadi as ca
import numpy as np

from casadi_penalty.arrays import Vector
from casadi_penalty.codegen.routine import casadi_call
from casadi_penalty.codegen.standalone import casadi_source
from casadi_penalty.control.online.controller import RealTime
from casadi_penalty.control.online.export.source import Export, Parameter, entry_names
from casadi_penalty.control.online.receding import as_tables
from casadi_penalty.control.online.setting import Setting
from casadi_penalty.control.online.wiring import Wiring
from casadi_penalty.control.statement.symbols import Kind
from casadi_penalty.control.transcription.interval import lagrange

_LIMITS = ("lbx", "ubx", "lbg", "ubg", "soft")


def export_controller(
    folder: str | os.PathLike[str],
    name: str,
    real_time: RealTime,
    tables: dict[str, Vector],
    setting: Setting,
) -> None:
    wiring, p = setting.wiring, setting.p
    mesh = wiring.program.transcription.parts[0].mesh
    parameters = [
        Parameter(q, wiring.program.slots[q], setting.profiles[key]) for key, q in setting.parameters.items()
    ]
    # The export's p ends in the values of the variables.
    for quantity in setting.variables.values():
        parameters.append(Parameter(quantity, len(p) + np.arange(quantity.size), None))
        p = np.append(p, setting.fixed.get(quantity, np.full(quantity.size, np.nan)))
    tables = tables | as_tables(
        p=p,
        now=setting.now,
        clock=setting.clock if setting.reads_time else [],
        mesh=mesh,
        expected_horizon=wiring.horizon.T,
        discrete=wiring.dynamics.discrete,
    )
    signals = {str(kind): entry_names(wiring.dynamics.visible(kind)) for kind in (Kind.STATE, Kind.CONTROL)}
    words = {
        "states": len(wiring.state_slots),
        "controls": len(wiring.control_scale),
        "intervals": len(mesh) - 1,
        "state": " ".join(f"{value:.6g}" for value in tables["x"][wiring.state_slots] * wiring.state_scale),
    }
    limits, plan = _limits(f"{name}_limits_graph", setting, len(p)), _plan(f"{name}_plan_graph", wiring)
    source = "\n".join(
        [
            casadi_source(f"{name}_limits", [limits, plan]),
            _entry(f"{name}_model_limits", limits, ["p"], list(_LIMITS)),
            _entry(f"{name}_model_plan", plan, ["x", "p"], ["states", "controls"]),
        ]
    )
    routines = [real_time.rows.routine]
    export = Export(
        name, "controller", real_time.controller, real_time.functions, routines, tables, parameters, signals
    )
    export.write(folder, words, {"limits.cpp": source}, max(limits.sz_w(), plan.sz_w()))


def _entry(name: str, function: ca.Function, inputs: list[str], outputs: list[str]) -> str:
    arguments = [
        *(f"const double* {own}" for own in inputs),
        *(f"double* {own}" for own in (*outputs, "work")),
    ]
    return f"bool {name}({', '.join(arguments)}) {{\n{casadi_call(function, inputs, outputs, 'work')}}}\n"


def _limits(name: str, setting: Setting, size: int) -> ca.Function:
    """p -> the limits and the prices. Each is computed once, so the code does not grow with the mesh."""
    wiring, p, first = setting.wiring, ca.SX.sym("p", size), len(setting.p)
    program = wiring.program
    lbx, ubx, lbg, ubg = program.limits.expressions(p)
    for quantity in setting.variables.values():
        value = p[first : (first := first + quantity.size)] / wiring.dynamics.scale_of(quantity)
        where = program.transcription.positions(quantity).ravel().tolist()
        for side in (lbx, ubx):
            side[where] = ca.if_else(ca.fabs(value) < np.inf, value, side[where])
    soft = program.limits.prices({0: wiring.horizon}, p)
    parts = [lbx, ubx, lbg, ubg, ca.SX.ones(lbg.shape) * np.inf if soft is None else soft]
    entries = ca.densify(ca.cse(ca.vertcat(*parts))).nonzeros()
    _, firsts, which = np.unique(
        [own.element_hash() for own in entries], return_index=True, return_inverse=True
    )
    # In the order of their first use, which does not depend on addresses.
    order = np.argsort(firsts)
    given = ca.MX.sym("p", size)
    distinct = ca.Function("distinct", [p], [ca.vertcat(*(entries[k] for k in firsts[order]))])(given)
    places = np.split(np.argsort(order)[which], np.cumsum([part.numel() for part in parts[:-1]]))
    return ca.Function(name, [given], [distinct[own.tolist(), 0] for own in places])


def _plan(name: str, wiring: Wiring) -> ca.Function:
    """(x, p) -> the states at each mesh point, and the controls at the start of each interval."""
    program, dynamics = wiring.program, wiring.dynamics
    part, (x, p) = program.transcription.parts[0], program.graph.states.mx_in()
    (states,) = program.graph.states.call([x, p], True)
    positions = program.transcription.variables.blocks[0, Kind.CONTROL].positions[
        :, dynamics.positions(Kind.CONTROL)
    ]
    weights, first = lagrange(part.schemes[0].control_points, 0.0).nonzeros(), part.points[Kind.CONTROL].first
    controls = sum(weight * x[positions[first + k].ravel().tolist()] for k, weight in enumerate(weights))
    states = ca.vec(states[dynamics.positions(Kind.STATE), part.nodes.tolist()])
    scales = np.tile(wiring.state_scale, len(part.nodes)), np.tile(wiring.control_scale, part.intervals)
    return ca.Function(name, [x, p], [states * scales[0], controls * scales[1]])
