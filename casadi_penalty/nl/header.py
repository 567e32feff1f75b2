"""The ten lines of counts that open a .nl file. They are text in the binary form too."""

from __future__ import annotations

import re
from dataclasses import dataclass

from casadi_penalty.nl.records import BinaryRecords, Records, TextRecords, decode

_BINARY_HEADER = re.compile(rb"[bzhBZH](?:[^\n]*\n){10}")
# For each binary form, the C types of its whole numbers and of its opcodes, as `struct` spells them.
_BINARY_FORMS = {"b": "ii", "z": "ih", "h": "qh"}
# The fewest and most counts that are read from each line after the first.
_COUNTS = ((3, 6), (2, 2), (2, 2), (2, 3), (2, 3), (2, 5), (2, 2), (2, 2), (5, 5))
_BYTE_ORDERS = {0: "=", 1: "<", 2: ">"}
_ARCHIVES = (b"\x1f\x8b", b"\xfd7zXZ", b"BZh", b"PK\x03\x04")


@dataclass(frozen=True)
class Header:
    variables: int
    rows: int
    objectives: int
    # These come first among the rows.
    nonlinear_rows: int
    logical_rows: int
    defined_variables: int
    jacobian_entries: int
    gradient_entries: int
    # The indices of the integer and binary variables.
    integers: list[range]
    # The words of the first line after its letter, which a .sol file must repeat.
    options: list[str]


def read_header(name: str, content: bytes) -> tuple[Header, Records]:
    """Return the header, and the records that follow it."""
    binary = _BINARY_HEADER.match(content)
    text = TextRecords(name, decode(binary[0] if binary else content))
    first = text.next_line()
    if not first:
        raise text.error("the file is empty.")
    if content.startswith(_ARCHIVES):
        raise text.error("the file is compressed. Unpack it first.", line=1)
    if not re.match(r"[gbzh]\s*(\d|$)", first, re.IGNORECASE):
        raise text.error(f"this is not a .nl file: one starts like 'g3 1 1 0', not {first[:20]!r}.")
    lines, counts = zip(*(_counts(text, *limits) for limits in _COUNTS), strict=True)
    sizes, nonlinear, _, nonlinear_variables, machine, discrete, entries, _, defined = counts
    n, m, objectives, _, _, logical = sizes

    records: Records = text
    if types := _BINARY_FORMS.get(first[0].lower()):
        if not binary:
            raise text.error("the header says that the file is binary, but it has been saved as text.")
        if machine[2] not in _BYTE_ORDERS:
            raise text.error("the file's numbers are not IEEE doubles. Write it as text.", lines[4])
        records = BinaryRecords(name, content, binary.end(), _BYTE_ORDERS[machine[2]], *types)
    if n == 0:
        raise text.error("the problem has no variables.", lines[0])
    if n + m + objectives > records.left():
        what = f"the header promises {n} variables, {m} constraints and {objectives} objectives"
        raise text.error(f"{what}, more than the file holds. Was it cut off?", lines[0])

    # Integers come last within each group of variables: nonlinear in constraints and objectives, in
    # constraints, in objectives, and linear.
    in_rows, in_objectives, in_both = nonlinear_variables
    groups = zip((in_both, in_rows, in_objectives, n), (*discrete[2:], sum(discrete[:2])), strict=True)
    integers = [range(end - count, end) for end, count in groups if count]
    if any(group.start < 0 or group.stop > n for group in integers):
        raise text.error("there are more integer variables than variables.", lines[5])
    counted = n, m, objectives, nonlinear[0], logical, sum(defined), entries[0], entries[1]
    return Header(*counted, integers, first[1:].split()), records


def _counts(text: TextRecords, fewest: int, most: int) -> tuple[int, list[int]]:
    line = text.next_line()
    words = line.split()
    if len(words) < fewest and not text.left():
        raise text.error("the file ends inside its header. Was it cut off?")
    if len(words) < fewest or not all(re.fullmatch(r"[0-9]{1,18}", word) for word in words):
        raise text.error(f"expected {fewest} or more counts in the header, but found {line[:40]!r}.")
    return text.line, [*map(int, words), *[0] * most][:most]
