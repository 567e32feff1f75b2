"""An Opti, with its solver, as a casadi.Function that can be embedded, mapped and differentiated."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import casadi as ca

from casadi_penalty.nlp.saving import Unsaveable
from casadi_penalty.nlp.sensitivity.implicit import STATUSES, as_function
from casadi_penalty.nlp.solver import Solver
from casadi_penalty.opti.program import OptiModel, require_values
from casadi_penalty.sqp.options import Options
from casadi_penalty.sqp.result import Status


def to_function(
    opti: ca.OptiAdvanced,
    model: OptiModel,
    options: Options,
    name: str,
    signature: Sequence[Any],
    status: bool,
) -> ca.Function:
    """`signature` is what CasADi's `to_function` takes after the name."""
    inputs, outputs, names, function_options = _parse(signature)
    given = {hash(symbol): symbol for value in inputs for symbol in ca.symvar(value)}
    require_values(opti, [symbol for symbol in opti.active_symvar(ca.OPTI_PAR) if hash(symbol) not in given])

    def stacked(kind: int) -> ca.MX:
        """Return the symbols that are inputs, and the present values of the rest."""
        pairs = zip(opti.active_symvar(kind), opti.active_values(kind), strict=True)
        return ca.veccat(ca.MX(0, 1), *(given.pop(hash(symbol), value) for symbol, value in pairs))

    x0, p, duals = map(stacked, (ca.OPTI_VAR, ca.OPTI_PAR, ca.OPTI_DUAL_G))
    arguments = model.arguments(x=x0, p=p, lam_g=duals)
    if status:
        # Constraints that contradict each other are a status, as in solve(), and not an error.
        crossed = ca.mmax(arguments["lbx"] > arguments["ubx"])
        arguments["ubx"] = ca.if_else(arguments["lbx"] > arguments["ubx"], arguments["lbx"], arguments["ubx"])
    result = as_function("solver", Solver(model.problem, options), status=status)(p=p, **arguments)
    x, duals = model.unscale(result["x"], model.duals(p, result["lam_x"], result["lam_g"]))

    # What is left in `given` is in no constraint and not in the cost, but may be in an output.
    symbols = [ca.vec(opti.x), ca.vec(opti.p), ca.vec(opti.lam_g), *given.values()]
    values = ca.Function("outputs", symbols, outputs).call([x, p, duals, *given.values()])
    if status:
        values.append(ca.if_else(crossed, STATUSES.index(Status.INFEASIBLE), result["status"]))
        names = names or [[f"i{k}" for k in range(len(inputs))], [f"o{k}" for k in range(len(outputs))]]
        names = [names[0], [*names[1], "status"]]
    return Unsaveable(name, inputs, values, *names, function_options)


def _parse(signature: Sequence[Any]) -> tuple[list[ca.MX], list[ca.MX], list[Any], Mapping[str, Any]]:
    parts = list(signature)
    options = parts.pop() if len(parts) > 2 and isinstance(parts[-1], Mapping) else {}
    if len(parts) == 3 and isinstance(parts[0], Mapping):
        parts = [*([parts[0][key] for key in keys] for keys in parts[1:]), *parts[1:]]
    if len(parts) not in (2, 4) or not all(isinstance(part, list | tuple) for part in parts):
        raise RuntimeError(
            "to_function takes a name, lists of inputs and outputs, and optionally their names."
        )
    inputs, outputs, *names = parts
    for index, value in enumerate(inputs):
        if not (isinstance(value, ca.MX) and value.is_valid_input()):
            raise RuntimeError(f"Input {index} of to_function must be whole variables, parameters or lam_g.")
    return list(inputs), [ca.MX(output) for output in outputs], names, options
