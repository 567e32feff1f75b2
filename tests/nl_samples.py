"""Small .nl files, written from a list of records so that each has a text and a binary form."""

import struct

# Maximise 10 − u − 3·y², where u = (x − 2)² + 2·y is a defined variable, subject to x + y ≤ 1 and x·y ≥ −9.
# The answer is x = 1.5, y = −0.5, with objective 10 and dual 1 on the first of these.
BODY = [
    ("S", 4, 1, "scaling_factor"), ("", 0, 2.5),
    ("S", 1, 1, "priority"), ("", 1, 7),
    ("V", 2, 1, 0), ("", 1, 2.0), ("o", 5), ("o", 0), ("v", 0), ("n", -2.0), ("s", 2),
    ("C", 0), ("o", 2), ("v", 0), ("v", 1),
    ("C", 1), ("n", 0.0),
    ("O", 0, 1), ("o", 54), ("", 3), ("l", 10), ("o", 16), ("v", 2),
    ("o", 2), ("n", -3.0), ("o", 5), ("v", 1), ("n", 2.0),
    ("d", 1), ("", 1, 1.0),
    ("x", 2), ("", 0, 0.25), ("", 1, 0.5),
    ("r",), ("2", -9.0), ("1", 1.0),
    ("b",), ("0", -5.0, 5.0), ("3",),
    ("k", 1), ("", 2),
    ("J", 0, 2), ("", 0, 0.0), ("", 1, 0.0),
    ("J", 1, 2), ("", 0, 1.0), ("", 1, 1.0),
    ("G", 0, 2), ("", 0, 0.0), ("", 1, 0.0),
]  # fmt: skip


def header(n=2, m=2, objectives=1, entries=(4, 2), discrete="0 0 0 0 0", form="g", arithmetic=0):
    return (
        f"{form}3 1 1 0\t# problem sample\n {n} {m} {objectives} 0 0\t# sizes\n {min(m, 1)} 1\n 0 0\n"
        f" {n} {n} {n}\n 0 0 {arithmetic} 1\n {discrete}\n {entries[0]} {entries[1]}\n 0 0\n 1 0 0 0 0\n"
    )


def text(body=BODY, **counts):
    lines = (key + " " * key.isdigit() + " ".join(map(str, fields)) + "\n" for key, *fields in body)
    return header(**counts) + "".join(lines)


def binary(order="<", body=BODY, form="b"):
    content = header(form=form, arithmetic=1 if order == "<" else 2).encode()
    whole = "q" if form == "h" else "i"
    kinds = {"s": "h", "l": "i", "o": whole if form == "b" else "h"}
    for key, *fields in body:
        content += key.encode()
        for field in fields:
            if isinstance(field, str):
                content += struct.pack(f"{order}i", len(field)) + field.encode()
            else:
                content += struct.pack(
                    order + ("d" if isinstance(field, float) else kinds.get(key, whole)), field
                )
    return content


def objective_only(expression):
    """A file that minimises an expression of v0 and v1, given as its records with spaces between."""
    return header(m=0, entries=(0, 0)) + "O0 0\n" + expression.replace(" ", "\n") + "\nb\n3\n3\n"
