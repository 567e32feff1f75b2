"""The files of an export. A name from the user appears only as an escaped string."""

from __future__ import annotations

import json
import os
import re
from pathlib import Path
from typing import Any

import casadi as ca

import casadi_penalty
from casadi_penalty import kernel
from casadi_penalty.arrays import Vector
from casadi_penalty.codegen.standalone import array, casadi_call, casadi_source, standalone
from casadi_penalty.control.online.real_time import STATUSES, RealTime
from casadi_penalty.control.online.receding import as_tables
from casadi_penalty.control.online.setting import Setting
from casadi_penalty.control.statement.symbols import Kind, Quantity

_TEMPLATES = Path(__file__).with_name("templates")
_KERNEL = Path(kernel.__file__).parent
_KERNEL_ROOTS = ("realtime/standalone.hpp", "realtime/pieces.hpp")
# Names that CMake keeps for itself, or whose header would hide one of the C library's.
_TAKEN = """all clean help install test package assert complex ctype dlfcn endian errno features fenv
    float limits locale malloc math memory pthread sched signal stddef stdint
    stdio stdlib string strings time wchar"""


def check_name(name: Any) -> None:
    if (
        not (isinstance(name, str) and re.fullmatch("[a-z][a-z0-9]*(_[a-z0-9]+)*", name))
        or name in _TAKEN.split()
    ):
        raise ValueError(
            f"name begins the C functions, the header and the library, so {name!r} cannot be used. "
            "Give lower-case letters, digits and single underscores, such as 'cart_pole'."
        )


def files(name: str, real_time: RealTime, tables: dict[str, Vector], setting: Setting) -> dict[str, bytes]:
    wiring, functions = setting.wiring, real_time.functions
    parameters = _parameters(setting)
    tables = tables | as_tables(order=real_time.controller.order) | _setting_tables(setting, parameters)
    model = standalone(functions, f"{name}_model")
    steps = int(tables["iterations"][0])
    words = {
        "name": name,
        "NAME": name.upper(),
        "version": casadi_penalty.__version__,
        "states": len(wiring.state_slots),
        "controls": len(wiring.control_scale),
        "intervals": len(tables["mesh"]) - 1,
        "dt": repr(wiring.dt),
        "iterations": f"{steps} iteration{'s' * (steps > 1)}",
        "state": " ".join(f"{value:.6g}" for value in tables["x"][wiring.state_slots] * wiring.state_scale),
        "arrays": "\n".join(array(f"table_{key}", values) for key, values in tables.items()),
        "tables": "\n".join(
            f'      {{"{key}", table_{key}, {len(values)}}},' for key, values in tables.items()
        ),
        "parameter_names": ", ".join(_quoted(quantity.name) for quantity in parameters),
        "sizes": f"{len(functions.inputs)}, {len(functions.outputs)}, {model.work}",
        "statuses": ", ".join(f'"{status.value}"' for status in STATUSES),
        "signals": _signals(setting, parameters),
    }
    texts = {"model.cpp": model.text, "limits.cpp": _limits(name, setting)}
    for template in sorted(_TEMPLATES.glob("*.in")):
        path = f"include/{name}.h" if template.stem == "controller.h" else template.stem
        texts[path] = re.sub(r"@(\w+)@", lambda word: str(words[word[1]]), template.read_text("utf-8"))
    return {path: text.encode() for path, text in texts.items()} | _kernel_sources()


def _parameters(setting: Setting) -> list[Quantity]:
    """Return the user's parameters; a step cannot change the others."""
    slots = setting.wiring.program.slots
    return [quantity for quantity in slots if not quantity.hidden and quantity.name not in ("t0", "T")]


def _setting_tables(setting: Setting, parameters: list[Quantity]) -> dict[str, Vector]:
    """What realtime/standalone.hpp reads."""
    wiring = setting.wiring
    tables: dict[str, Any] = {
        "p": setting.p,
        "now": setting.now,
        "clock": setting.clock if setting.reads_time else [],
        "mesh": wiring.program.transcription.parts[0].mesh,
        "expected_horizon": wiring.horizon.T,
        "discrete": wiring.dynamics.discrete,
    }
    for number, quantity in enumerate(parameters):
        profile, key = setting.profiles[quantity.name], f"parameter{number}"
        if profile.smooth:
            raise ValueError(
                f"The value of the {quantity} is a function of time, which cannot be exported. "
                "Give it as Samples(values, dt=...), or write it in the model with ocp.t."
            )
        tables[key], tables[f"{key}_size"] = wiring.program.slots[quantity], quantity.size
        tables[f"{key}_times"] = times = profile.times
        tables[f"{key}_samples"] = profile.read(times, times) if len(times) else []
    return as_tables(**tables)


def _limits(name: str, setting: Setting) -> str:
    p = ca.SX.sym("p", len(setting.p))
    function = ca.Function(f"{name}_limits_graph", [p], setting.wiring.program.limits.expressions(p))
    arguments = "const double* p, double* lbx, double* ubx, double* lbg, double* ubg"
    return (
        casadi_source(f"{name}_limits", [function])
        + f"\nbool {name}_model_limits({arguments}) {{\n"
        + casadi_call(function, ["p"], ["lbx", "ubx", "lbg", "ubg"])
        + "}\n"
    )


def _quoted(text: str) -> str:
    plain = (
        chr(byte) if byte < 128 and chr(byte).isalnum() else f"\\{byte:03o}" for byte in os.fsencode(text)
    )
    return f'"{"".join(plain)}"'


def _signals(setting: Setting, parameters: list[Quantity]) -> str:
    """An indented block, in which Markdown interprets nothing."""
    lines = [
        f"{kind}[{position}]".ljust(18) + json.dumps(name)
        for kind in (Kind.STATE, Kind.CONTROL)
        for position, name in enumerate(
            quantity.entry(index)
            for quantity in setting.wiring.dynamics.visible(kind)
            for index in range(quantity.size)
        )
    ]
    for quantity in parameters:
        kind = "varying parameter" if quantity.kind is Kind.SIGNAL else "parameter"
        lines.append(f"{kind:18}{json.dumps(quantity.name)} {quantity.size}")
    return "\n".join(f"    {line}" for line in lines)


def _kernel_sources() -> dict[str, bytes]:
    found: dict[str, bytes] = {}
    pending = list(_KERNEL_ROOTS)
    while pending:
        if (path := f"kernel/{(name := pending.pop())}") not in found:
            found[path] = (_KERNEL / name).read_bytes()
            pending += re.findall(r'^#include "(.+)"', found[path].decode(), re.MULTILINE)
    return found
