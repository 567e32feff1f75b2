"""A model as C++ that needs no library. It holds numbers and operators only: none of the user's names."""

from __future__ import annotations

import math
import re
import textwrap
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from casadi_penalty.codegen import emit
from casadi_penalty.codegen.functions import Functions
from casadi_penalty.codegen.looped import LoopedFunctions
from casadi_penalty.codegen.whole import WholeFunctions, c_source, require_c_form

_ARGUMENTS = "double* inputs, double* outputs, double* work"
_LANES = 4


class Standalone(NamedTuple):
    """The text defines {prefix}_parameters, _values and _derivatives, which share an array of `work`."""

    text: str
    work: int


def standalone(functions: Functions, prefix: str) -> Standalone:
    """Raise CompileError if the model has no C form."""
    if isinstance(functions, LoopedFunctions):
        return _looped(functions, prefix)
    assert isinstance(functions, WholeFunctions)
    return _whole(functions, prefix)


def array(name: str, values: Any, kind: str = "double") -> str:
    """Define a constant array. It has one entry to spare, since none may be empty."""
    literals = map(_literal if kind == "double" else str, [*np.ravel(values).tolist(), 0])
    return (
        f"const {kind} {name}[] = {{\n"
        + textwrap.fill(", ".join(literals), 110, break_on_hyphens=False)
        + "};"
    )


def _literal(value: float) -> str:
    if math.isfinite(value):
        return repr(float(value))
    return "NAN" if math.isnan(value) else "-" * (value < 0) + "HUGE_VAL"


def casadi_source(name: str, functions: list[ca.Function]) -> str:
    """CasADi's comments hold the names of the user's Functions and symbols, so they are left out."""
    text = c_source(name, functions)
    # A copy of nothing goes to a null pointer that is written as a sum, which C accepts and C++ does not.
    text = re.sub(r"casadi_copy\([^;]*, 0\+ i\*0\);", ";", text)
    notice = text[: text.index("*/") + 2]
    return notice + re.sub(r"/\*.*?\*/", "", text[len(notice) :], flags=re.DOTALL)


def casadi_call(function: ca.Function, inputs: list[str], outputs: list[str], work: str | None = None) -> str:
    """Return the body of a C++ function that calls the generated one. Without `work` it uses the stack."""
    return (
        f"  const double* arg[{function.sz_arg() + 1}] = {{{', '.join(inputs)}}};\n"
        f"  double* res[{function.sz_res() + 1}] = {{{', '.join(outputs)}}};\n"
        f"  casadi_int iw[{function.sz_iw() + 1}];\n"
        + f"  double w[{function.sz_w() + 1}];\n" * (work is None)
        + f"  return {function.name()}(arg, res, iw, {work or 'w'}, 0) == 0;\n"
    )


def _whole(functions: WholeFunctions, prefix: str) -> Standalone:
    n, m = len(functions.x), len(functions.g)
    given = ["inputs", f"inputs + {n + 1 + m}", f"inputs + {n + 1}"]
    made = [f"outputs + {first}" for first in np.cumsum([0, 1, m, n, len(functions.jacobian)])]
    require_c_form(functions.graphs[0])
    # A Function's name is its symbol, which must not clash with another controller's.
    values, derivatives = (
        ca.Function(f"{prefix}_{name}_graph", (inputs := graph.mx_in()), graph.call(inputs))
        for name, graph in (("values", functions.graphs[0]), ("derivatives", functions.graphs[-1]))
    )
    lines = [
        casadi_source(prefix, [values, derivatives]),
        f"bool {prefix}_parameters(double*, double*, double*) {{ return true; }}",
        f"bool {prefix}_values({_ARGUMENTS}) {{\n{casadi_call(values, given[:2], made[:2], 'work')}}}",
        f"bool {prefix}_derivatives({_ARGUMENTS}) {{",
        casadi_call(derivatives, given, made[2:], "work") + "}\n",
    ]
    return Standalone("\n".join(lines), max(values.sz_w(), derivatives.sz_w()))


def _looped(functions: LoopedFunctions, prefix: str) -> Standalone:
    """The work holds the outputs that depend on p alone, and then the pieces' Packs."""
    programs = functions.programs
    loops = [loop for loop in functions.loops if loop.program is not programs["gradients"]]
    pieces, scratch = emit.pieces([(loop.graph, loop.outputs) for loop in loops])
    size = len(functions.outputs)
    first_pack, packs = -(-size // _LANES) * _LANES, 0
    arrays, runs = [], dict.fromkeys(programs, "")
    for k, loop in enumerate(loops):
        name = next(name for name, program in programs.items() if program is loop.program)
        gather, scatter = loop.program.tables(loop.number)
        inputs, outputs = len(gather) // loop.instances, len(loop.outputs)
        arrays += [array(f"gather{k}", gather, "int"), array(f"scatter{k}", scatter, "int")]
        target = {"parameters": "inputs", "constants": "work"}.get(name, "outputs")
        runs[name] += (
            f"  StaticLoop{{piece{k}, {loop.instances}, {inputs}, {outputs}, gather{k}, scatter{k}}}"
            f".run(inputs, {target}, reinterpret_cast<P*>(work + {first_pack}));\n"
        )
        packs = max(packs, inputs + outputs + scratch[k])

    fixed, rows = len(functions.inputs) - len(functions.literals), 1 + len(functions.g)
    bodies = {
        "parameters": f"  std::copy_n(literals, {len(functions.literals)}, inputs + {fixed});\n"
        f"{runs['parameters']}  std::fill_n(work, {size}, 0.0);\n{runs['constants']}",
        "values": f"  std::copy_n(work, {rows}, outputs);\n{runs['values']}",
        "derivatives": f"  std::copy(work + {rows}, work + {size}, outputs + {rows});\n{runs['hessians']}",
    }
    lines = [
        '#include "realtime/pieces.hpp"\n#define restrict PENALTY_RESTRICT',
        "using penalty::StaticLoop;\nnamespace {",
        pieces,
        array("literals", functions.literals),
        *arrays,
        "}",
        *(
            f"bool {prefix}_{name}({_ARGUMENTS}) {{\n{body}  return true;\n}}\n"
            for name, body in bodies.items()
        ),
    ]
    return Standalone("\n".join(lines), first_pack + _LANES * packs)
