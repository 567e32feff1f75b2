"""Keep a given Jacobian under `Function.map`, whose derivatives in CasADi silently pass it by."""

from __future__ import annotations

import casadi as ca

from casadi_penalty.codegen import plain, serialised


def with_mapped_jacobians(function: ca.Function) -> ca.Function:
    """Return the function itself, unless it maps one whose derivatives are declared."""
    if function.class_name() != "MXFunction":
        return function
    replacements = {
        hash(inner): own for inner in function.find_functions(0) if (own := _replacement(inner)) is not inner
    }
    if not replacements:
        return function
    inputs = function.mx_in()
    outputs = function.call(inputs, True)
    inlined = ca.Function("inlined", inputs, outputs)
    old: list[ca.MX] = []
    new: list[ca.MX] = []
    for k in range(inlined.n_instructions()):
        if inlined.instruction_id(k) != ca.OP_CALL:
            continue
        node = inlined.instruction_MX(k)
        if (replacement := replacements.get(hash(node.which_function()))) is not None:
            arguments = ca.graph_substitute([node.dep(j) for j in range(node.n_dep())], old, new)
            old += [node.get_output(j) for j in range(node.n_out())]
            new += replacement.call(arguments)
    return ca.Function(function.name(), inputs, ca.graph_substitute(outputs, old, new))


def _replacement(function: ca.Function) -> ca.Function:
    if not plain.is_map(function):
        rebuilt = with_mapped_jacobians(function)
        # Rebuilding would lose the function's own.
        return function if rebuilt is function or plain.customised([function]) else rebuilt
    inner, count = function.info()["f"], function.info()["n"]
    if (new := _replacement(inner)) is not inner:
        return new.map(count)
    if not (plain.is_graph(inner) and serialised.may_have_own_jacobian(inner)):
        return function
    # A call from an MX graph does use the Jacobian.
    inputs = inner.mx_in()
    return ca.Function(inner.name(), inputs, inner.call(inputs)).map(count)
