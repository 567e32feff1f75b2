"""The files of an export. A name from the user appears only as an escaped string."""

from __future__ import annotations

import hashlib
import json
import os
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import casadi_penalty
from casadi_penalty import kernel
from casadi_penalty.arrays import Vector
from casadi_penalty.codegen.functions import Functions
from casadi_penalty.codegen.routine import Routine
from casadi_penalty.codegen.standalone import array, standalone
from casadi_penalty.control.online.export import folder as export_folder
from casadi_penalty.control.online.real_time import STATUSES
from casadi_penalty.control.statement.profiles import Profile
from casadi_penalty.control.statement.symbols import Kind, Quantity

_TEMPLATES = Path(__file__).with_name("templates")
_KERNEL = Path(kernel.__file__).parent
_KERNEL_ROOTS = ("realtime/standalone.hpp", "realtime/pieces.hpp")
# Names that CMake keeps for itself, or whose header would hide one of the C library's.
_TAKEN = """all clean help install test package assert complex ctype dlfcn endian errno features fenv
    float limits locale malloc math memory pthread sched signal stddef stdint
    stdio stdlib string strings time wchar"""


# Another compiler's library may lay out and grow its arrays a little differently.
_MEMORY_MARGIN = 1.01


class Parameter(NamedTuple):
    """See realtime/parameters.hpp. A variable that a step may fix has no profile."""

    quantity: Quantity
    slots: Any
    profile: Profile | None


def check_destination(folder: str | os.PathLike[str], name: Any) -> None:
    if (
        not (isinstance(name, str) and re.fullmatch("[a-z][a-z0-9]*(_[a-z0-9]+)*", name))
        or name in _TAKEN.split()
    ):
        raise ValueError(
            f"name begins the C functions, the header and the library, so {name!r} cannot be used. "
            "Give lower-case letters, digits and single underscores, such as 'cart_pole'."
        )
    export_folder.replaceable(Path(folder))


@dataclass
class Export:
    name: str
    # "controller" or "estimator", which is also the folder of its templates.
    kind: str
    # It has been built on `functions`, and has taken no step.
    stepper: kernel.Controller | kernel.Estimator
    functions: Functions
    routines: list[Routine]
    tables: dict[str, Vector]
    parameters: list[Parameter]
    # What the README lists, by its heading.
    signals: Mapping[str, list[str]]

    def write(
        self,
        folder: str | os.PathLike[str],
        words: Mapping[str, Any],
        others: Mapping[str, str],
        work: int = 0,
    ) -> None:
        """`words` fill the templates. `others` are further sources, which need this much scratch."""
        name, functions = self.name, self.functions
        model, sources = standalone(functions, self.routines, f"{name}_model"), _kernel_sources()
        tables = self.tables | {"order": self.stepper.order.astype(float), "sample": self.stepper.sample()}
        work = max(model.work, work)
        sizes = np.resize(np.array([size for own in self.routines for size in own.sizes], np.int32), 4)
        memory, frozen = self.stepper.rehearse(
            tables, len(functions.inputs), work, len(self.parameters), sizes
        )
        # Exports of one version share the solver's code, and those of different ones must not.
        digest = hashlib.sha256(b"".join(sources[path] for path in sorted(sources))).hexdigest()[:8]
        preamble = f"#define PENALTY_EXPORTED\n#define penalty penalty_{digest}\n"
        steps = int(tables["iterations"][0])
        words = {
            **words,
            "name": name,
            "NAME": name.upper(),
            "kind": self.kind,
            "version": casadi_penalty.__version__,
            "preamble": preamble,
            "dt": repr(float(tables["dt"][0])),
            "iterations": f"{steps} iteration{'s' * (steps > 1)}",
            "memory": -(-int(_MEMORY_MARGIN * memory) // 256) * 256,
            "arrays": "\n".join(array(f"table_{key}", values) for key, values in tables.items()),
            "tables": "\n".join(f"    {_table(key, values)}," for key, values in tables.items()),
            "parameters": _parameters(self.parameters),
            "frozen": _frozen(frozen),
            "frozen_count": len(frozen),
            "parameter_count": len(self.parameters),
            "sizes": f"{len(functions.inputs)}, {work}",
            "routine0": "{}, {}".format(*sizes[:2]),
            "routine1": "{}, {}".format(*sizes[2:]),
            "statuses": ", ".join(f'"{status.value}"' for status in STATUSES),
            "sources": " ".join(["model.cpp", *others]),
            "signals": self._listing(),
        }
        texts = {"model.cpp": preamble + model.text, **others}
        for template in sorted([*_TEMPLATES.glob("*.in"), *_TEMPLATES.glob(f"{self.kind}/*.in")]):
            path = f"include/{name}.h" if template.stem == "interface.h" else template.stem
            text = re.sub(
                r"@include (.+)@\n", lambda own: _read(_TEMPLATES / f"parts/{own[1]}.in"), _read(template)
            )
            texts[path] = re.sub(r"@(\w+)@", lambda word: str(words[word[1]]), text)
        export_folder.write(Path(folder), {path: text.encode() for path, text in texts.items()} | sources)

    def _listing(self) -> str:
        """An indented block, in which Markdown interprets nothing."""
        lines = [
            f"{heading}[{position}]".ljust(18) + json.dumps(name)
            for heading, names in self.signals.items()
            for position, name in enumerate(names)
        ]
        for quantity, _, _ in self.parameters:
            kind = "varying parameter" if quantity.kind is Kind.SIGNAL else str(quantity.kind)
            lines.append(f"{kind:18}{json.dumps(quantity.name)} {quantity.size}")
        return "\n".join(f"    {line}" for line in lines)


def entry_names(quantities: Iterable[Quantity]) -> list[str]:
    return [quantity.entry(index) for quantity in quantities for index in range(quantity.size)]


def _read(template: Path) -> str:
    return template.read_text("utf-8")


def _table(key: str, values: Any) -> str:
    return f'{{"{key}", table_{key}, {np.size(values)}}}'


def _frozen(lists: list[bytes]) -> str:
    arrays = [
        array(f"frozen{k}", np.frombuffer(own + bytes(-len(own) % 4), np.int32), "int32_t")
        for k, own in enumerate(lists)
    ]
    entries = ", ".join(f"{{frozen{k}, {len(own)}}}" for k, own in enumerate(lists))
    return "\n".join([*arrays, f"const penalty::Frozen frozen[] = {{{entries}}};"])


def _parameters(parameters: list[Parameter]) -> str:
    arrays, entries = [], []
    for number, (quantity, slots, profile) in enumerate(parameters):
        if profile and profile.smooth:
            raise ValueError(
                f"The value of the {quantity} is a function of time, which cannot be exported. "
                "Give it as Samples(values, dt=...), or write it in the model with ocp.t."
            )
        times = profile.times if profile else np.zeros(0)
        samples = profile.read(times, times) if profile and len(times) else times
        tables = {f"slots{number}": slots, f"times{number}": times, f"samples{number}": samples}
        arrays += [array(f"table_{key}", values) for key, values in tables.items()]
        fields = _quoted(quantity.name), str(quantity.size), *(_table(*item) for item in tables.items())
        entries.append(f"    {{{', '.join(fields)}, {'false' if profile else 'true'}}},")
    return "\n".join([*arrays, "const penalty::Parameter parameters[] = {", *entries, "    {}};"])


def _quoted(text: str) -> str:
    plain = (
        chr(byte) if byte < 128 and chr(byte).isalnum() else f"\\{byte:03o}" for byte in os.fsencode(text)
    )
    return f'"{"".join(plain)}"'


def _kernel_sources() -> dict[str, bytes]:
    found: dict[str, bytes] = {}
    pending = list(_KERNEL_ROOTS)
    while pending:
        if (path := f"kernel/{(name := pending.pop())}") not in found:
            found[path] = (_KERNEL / name).read_bytes()
            pending += re.findall(r'^#include "(.+)"', found[path].decode(), re.MULTILINE)
    return found
