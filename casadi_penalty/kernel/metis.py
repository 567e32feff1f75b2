"""A script: order the graph on standard input by METIS, from the library that is named.

While it runs, METIS takes over SIGTERM and SIGABRT for its own errors, on every thread, and it does not
restore their flags. So it gets a process of its own, which imports next to nothing in order to start quickly.

The input is the number of vertices, their starts and their neighbours, and the output is the order: all
32-bit integers.
"""

import ctypes
import sys
from array import array

_OPTIONS, _OK = 40, 1


def main(library: str) -> None:
    metis = ctypes.CDLL(library)
    # Each default is −1, which shows how wide METIS's integers are.
    options = ctypes.create_string_buffer(8 * _OPTIONS)
    metis.METIS_SetDefaultOptions(options)
    kind = "q" if options.raw.count(0xFF) == 8 * _OPTIONS else "i"
    given = array(kind, array("i", sys.stdin.buffer.read()))
    n = given[0]
    order, inverse = array(kind, [0]) * n, array(kind, [0]) * n

    def at(numbers: array, first: int = 0) -> ctypes.c_void_p:
        return ctypes.c_void_p(numbers.buffer_info()[0] + first * numbers.itemsize)

    if (
        metis.METIS_NodeND(at(given), at(given, 1), at(given, n + 2), None, options, at(order), at(inverse))
        == _OK
    ):
        sys.stdout.buffer.write(array("i", order).tobytes())


if __name__ == "__main__":
    main(sys.argv[1])
