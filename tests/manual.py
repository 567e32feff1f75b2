"""Read the code on a page of the manual, and hold what it prints to what its comments show.

A comment that ends a `print(...)` shows its output. A number must be right to the digits shown, and a whole
number to 1e-6. Words must be the same. Brackets, commas and quotes do not count, `...` stands for any text,
and a remark may follow a semicolon:

    print(sol.T, sol.status)  # 8.2 Solve_Succeeded; in seconds
"""

import ast
import io
import re
import textwrap
import tokenize
from decimal import Decimal

NUMBER = r"[-+]?(?:\d+(?:\.(?!\.)\d*)?|\.\d+)(?:e[-+]?\d+)?"
TOKEN = re.compile(rf"\.\.\.|{NUMBER}|[-+]?\w+")


def blocks(text, *languages):
    found = re.findall(r"^ *```(\w*)\n(.*?)^ *```", text, re.DOTALL | re.MULTILINE)
    return [textwrap.dedent(code) for language, code in found if language in languages]


def marked(code):
    """The code with marks around the output of each commented print, and those comments by line."""
    tokens = tokenize.generate_tokens(io.StringIO(code).readline)
    comments = {token.start[0]: token.string for token in tokens if token.type == tokenize.COMMENT}
    tree, shown = ast.parse(code), {}
    for node in ast.walk(tree):
        is_print = isinstance(node, ast.Call) and getattr(node.func, "id", None) == "print"
        if is_print and (line := node.end_lineno) in comments:
            shown[line] = comments[line].lstrip("# ").partition(";")[0]
            node.args = [ast.Constant(f"<shown {line}>"), *node.args, ast.Constant("</shown>")]
    return ast.unparse(tree), shown


def wrong_comments(shown, output):
    """What is wrong with each comment that the output of the marked code does not bear out."""
    wrong = []
    for line, comment in shown.items():
        printed = "".join(re.findall(f"<shown {line}>(.*?)</shown>", output, re.DOTALL))
        if not (printed and _agree(TOKEN.findall(comment), TOKEN.findall(printed))):
            wrong.append(f"the comment shows {comment!r}, but the code printed {printed.strip()!r}")
    return wrong


def _agree(shown, printed):
    if not shown:
        return not printed
    if shown[0] == "...":
        return any(_agree(shown[1:], printed[skip:]) for skip in range(len(printed) + 1))
    return bool(printed) and _same(shown[0], printed[0]) and _agree(shown[1:], printed[1:])


def _same(shown, printed):
    if not (re.fullmatch(NUMBER, shown) and re.fullmatch(NUMBER, printed)):
        return shown == printed
    whole = shown.lstrip("+-").isdigit()
    # A little over half of the last digit, so that a value on the border may round either way.
    slack = 1e-6 if whole else 0.55 * 10.0 ** Decimal(shown).as_tuple().exponent
    return abs(float(shown) - float(printed)) <= slack
