"""An enumeration of words, as `enum.StrEnum` is from Python 3.11 on."""

from enum import Enum


class Word(str, Enum):
    def __str__(self) -> str:
        return str(self.value)
