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
from casadi_penalty.codegen.routine import Routine, casadi_call
from casadi_penalty.codegen.system import PIECE_DIALECT
from casadi_penalty.codegen.whole import WholeFunctions, c_source, require_c_form

_ARGUMENTS = "double* inputs, double* outputs, double* work"
_LANES = 4
_DIALECT = re.sub("typedef .*", "using P = penalty::Lanes;", PIECE_DIALECT)


class Standalone(NamedTuple):
    """The text defines {prefix}_parameters, _values and _derivatives, and _routine0 and so on."""

    text: str
    # The size of the scratch that the first three take.
    work: int


class _Part(NamedTuple):
    # CasADi's C for these comes before the lines.
    called: list[ca.Function]
    lines: list[str]
    work: int


def standalone(functions: Functions, routines: list[Routine], prefix: str) -> Standalone:
    """Take a model that was made for portable steps. Raise CompileError if it has no C form."""
    assert isinstance(functions, LoopedFunctions | WholeFunctions)
    part = _looped(functions, prefix) if isinstance(functions, LoopedFunctions) else _whole(functions, prefix)
    sources = [routine.source(f"{prefix}_routine{k}") for k, routine in enumerate(routines)]
    called = casadi_source(prefix, part.called + [function for function, _ in sources])
    text = "\n".join([called, *(f"bool {entry}" for _, entry in sources), *part.lines])
    return Standalone(text, part.work)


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
        return repr(float(value)).removesuffix(".0") if value and abs(value) < 1e9 else repr(float(value))
    return "NAN" if math.isnan(value) else "-" * (value < 0) + "HUGE_VAL"


def casadi_source(name: str, functions: list[ca.Function]) -> str:
    """CasADi's comments hold the names of the user's Functions and symbols, so they are left out."""
    text = c_source(name, functions)
    # A copy of nothing goes to a null pointer that is written as a sum, which C accepts and C++ does not.
    text = re.sub(r"casadi_copy\([^;]*, 0\+ i\*0\);", ";", text)
    notice = text[: text.index("*/") + 2]
    return notice + re.sub(r"/\*.*?\*/", "", text[len(notice) :], flags=re.DOTALL)


def _whole(functions: WholeFunctions, prefix: str) -> _Part:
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
        f"bool {prefix}_parameters(double*, double*, double*) {{ return true; }}",
        f"bool {prefix}_values({_ARGUMENTS}) {{\n{casadi_call(values, given[:2], made[:2], 'work')}}}",
        f"bool {prefix}_derivatives({_ARGUMENTS}) {{",
        casadi_call(derivatives, given, made[2:] + made[:2], "work") + "}\n",
    ]
    return _Part([values, derivatives], lines, max(values.sz_w(), derivatives.sz_w()))


def _looped(functions: LoopedFunctions, prefix: str) -> _Part:
    """Outputs that depend on p alone are computed with the rest, since keeping them would take memory."""
    programs, loops = functions.programs, functions.loops
    graphs = [(loop.graph, loop.outputs) for loop in loops]
    pieces, scratch, called = emit.pieces(graphs, functions.callees, _DIALECT, prefix)
    size, packs = len(functions.outputs), 0
    index = "uint16_t" if max(size, len(functions.inputs)) <= 2**16 else "int32_t"
    arrays, runs = [], dict.fromkeys(programs, "")
    for k, loop in enumerate(loops):
        name = next(name for name, program in programs.items() if program is loop.program)
        gather, scatter = loop.program.tables(loop.number)
        inputs, outputs = len(gather) // loop.instances, len(loop.outputs)
        arrays += [array(f"gather{k}", gather, index), array(f"scatter{k}", scatter, index)]
        target = "inputs" if name == "parameters" else "outputs"
        runs[name] += (
            f"  Loop{{piece{k}, call_any, {loop.instances}, {inputs}, {outputs}, gather{k}, scatter{k}}}"
            f".run(inputs, {target}, work);\n"
        )
        packs = max(packs, inputs + outputs + scratch[k])

    count = len(functions.literals)
    literals = f"  std::copy_n(literals, {count}, inputs + {len(functions.inputs) - count});\n"
    constants = f"  std::fill_n(outputs, {size}, 0.0);\n{runs['constants']}"
    bodies = {
        "parameters": literals + runs["parameters"],
        "values": constants + runs["values"],
        "derivatives": constants + runs["hessians"],
    }
    used = sorted(set(re.findall(r"= CALL\((\d+),", pieces)))
    lines = [
        '#include "realtime/pieces.hpp"\n#define restrict PENALTY_RESTRICT\nnamespace {',
        f"using Loop = penalty::StaticLoop<{index}>;",
        f"constexpr auto call_any = penalty::call_among<{', '.join(used)}>;",
        pieces,
        array("literals", functions.literals),
        *arrays,
        "}",
        *(
            f"bool {prefix}_{name}({_ARGUMENTS}) {{\n{body}  return true;\n}}\n"
            for name, body in bodies.items()
        ),
    ]
    return _Part(called, lines, _LANES * packs)
