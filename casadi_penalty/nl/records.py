"""The text and binary forms of a .nl file, behind one interface.

A record is an optional key letter and some fields. A layout spells the fields: `i` for a whole number,
`d` for a real one and `w` for a name.
"""

from __future__ import annotations

import codecs
import functools
import math
import re
import struct
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

# The one field that follows each key in an expression.
_TOKEN_LAYOUTS = {"o": "i", "v": "i", "n": "d", "s": "d", "l": "d", "f": "i"}
_CUT_OFF = "the file ends too early. Was it cut off?"


class NlError(ValueError):
    """A .nl file is unreadable, damaged, or states a problem of a kind that is not supported."""


def decode(content: bytes) -> str:
    """Decode text as any editor may have saved it, with its line ends made `\\n`."""
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in content[:2]:
        encoding = "utf-16-le" if content[0] else "utf-16-be"
    else:
        encoding = "utf-8-sig"
    return content.decode(encoding, "replace").replace("\r\n", "\n").replace("\r", "\n")


def _real(word: str) -> float:
    if math.isnan(value := float(word)):
        raise ValueError(word)
    return value


_FIELDS: dict[str, Callable[[str], Any]] = {"i": int, "d": _real, "w": str}
_COMMON_TOKENS = {key: _FIELDS[_TOKEN_LAYOUTS[key]] for key in "ovn"}


class Records(ABC):
    @abstractmethod
    def error(self, what: str) -> NlError:
        """An error that names the file and the place last read."""

    @abstractmethod
    def left(self) -> int:
        """An upper limit on the number of records still to come."""

    @abstractmethod
    def key(self) -> str:
        """Start the next record and return its letter, or "" at the end of the file."""

    @abstractmethod
    def fields(self, layout: str) -> list[Any]:
        """Read the fields that follow a key."""

    @abstractmethod
    def row(self, layout: str) -> list[Any]:
        """Read a record that has no key."""

    def needed_key(self) -> str:
        if key := self.key():
            return key
        raise self.error(_CUT_OFF)

    def token(self) -> tuple[str, Any]:
        """Read one record of an expression."""
        key = self.needed_key()
        if key not in _TOKEN_LAYOUTS:
            raise self.error(f"expected an operator, a variable or a number, but found {key!r}.")
        return key, self._token_field(key)

    def _token_field(self, key: str) -> Any:
        return self.fields(_TOKEN_LAYOUTS[key])[0]

    def entry(self) -> tuple[int, float]:
        """Read one entry of a sparse vector."""
        index, value = self.row("id")
        return index, value

    def count(self, promised: int) -> range:
        """Check a count against the file's size, before anything is allocated for it."""
        if promised < 0:
            raise self.error(f"the count {promised} is negative.")
        if promised > self.left():
            raise self.error(f"{promised} entries are promised, but {_CUT_OFF}")
        return range(promised)


class TextRecords(Records):
    def __init__(self, name: str, text: str) -> None:
        self._name = name
        self._lines = re.sub(r"#[^\n]*", "", text).rstrip().split("\n")
        self.line = 0
        self._rest = ""
        # Most lines of a large file are repeats, such as "o2".
        self._tokens: dict[str, tuple[str, Any]] = {}

    def error(self, what: str, line: int = 0) -> NlError:
        return NlError(f"{self._name}, line {line or max(self.line, 1)}: {what}")

    def left(self) -> int:
        return len(self._lines) - self.line

    def next_line(self) -> str:
        while self.line < len(self._lines):
            self.line += 1
            if text := self._lines[self.line - 1].strip():
                return text
        return ""

    def key(self) -> str:
        text = self.next_line()
        self._rest = text[1:]
        return text[:1]

    def fields(self, layout: str) -> list[Any]:
        words = self._rest.split()
        try:
            return [_FIELDS[kind](word) for kind, word in zip(layout, words, strict=True)]
        except ValueError:
            kinds = {"i": "a whole number", "d": "a number", "w": "a name"}
            expected = " and ".join(kinds[kind] for kind in layout) or "nothing more"
            found = self._lines[self.line - 1].strip()[:40]
            hint = "" if self.left() else " Was the file cut off?"
            raise self.error(f"expected {expected} in {found!r}.{hint}") from None

    def row(self, layout: str) -> list[Any]:
        self._rest = self.next_line()
        if not self._rest:
            raise self.error(_CUT_OFF)
        return self.fields(layout)

    # Nearly every line is a token or an entry, so these two have a short way for a well-formed line.
    # Anything else takes the general way, which skips blanks and words the error.

    def token(self) -> tuple[str, Any]:
        try:
            text = self._lines[self.line]
            if (token := self._tokens.get(text)) is None:
                token = self._tokens[text] = (text[0], _COMMON_TOKENS[text[0]](text[1:]))
        except (LookupError, ValueError):
            return super().token()
        self.line += 1
        return token

    def entry(self) -> tuple[int, float]:
        try:
            index, value = self._lines[self.line].split()
            entry = int(index), _real(value)
        except (IndexError, ValueError):
            return super().entry()
        self.line += 1
        return entry

    def _token_field(self, key: str) -> Any:
        return self.fields("ii" if key == "f" else _TOKEN_LAYOUTS[key])[0]


class BinaryRecords(Records):
    def __init__(
        self, name: str, content: bytes, offset: int, byte_order: str, whole: str, opcode: str
    ) -> None:
        self._name, self._content, self._offset = name, content, offset
        # In a layout here, `l` is four bytes in every form.
        self._struct = functools.cache(lambda layout: struct.Struct(byte_order + layout.replace("i", whole)))
        self._token_layouts = _TOKEN_LAYOUTS | {"o": opcode, "s": "h", "l": "l"}

    def error(self, what: str) -> NlError:
        return NlError(f"{self._name}, byte {self._offset}: {what}")

    def left(self) -> int:
        return len(self._content) - self._offset

    def key(self) -> str:
        if not self.left():
            return ""
        self._offset += 1
        return chr(self._content[self._offset - 1])

    def fields(self, layout: str) -> list[Any]:
        if layout.endswith("w"):
            *numbers, length = self.fields(layout[:-1] + "l")
            start = self._offset
            self._offset += len(self.count(length))
            return [*numbers, self._content[start : self._offset].decode(errors="replace")]
        packed = self._struct(layout)
        if packed.size > self.left():
            raise self.error(_CUT_OFF)
        values = list(packed.unpack_from(self._content, self._offset))
        if any(map(math.isnan, values)):
            raise self.error("expected a number, but found NaN.")
        self._offset += packed.size
        return values

    def row(self, layout: str) -> list[Any]:
        return self.fields(layout)

    def _token_field(self, key: str) -> Any:
        return self.fields(self._token_layouts[key])[0]
