"""Count the package's code, branches and tuned numbers: python -m hpc.size [FOLDER]

FOLDER is another copy of `msbtm/`, such as `git archive COMMIT msbtm | tar -x -C DIR` makes.
"""

import ast
import io
import sys
import tokenize
from pathlib import Path

BRANCHES = (ast.If, ast.IfExp, ast.While, ast.match_case, ast.ExceptHandler)
NOT_CODE = (tokenize.COMMENT, tokenize.NL, tokenize.NEWLINE, tokenize.INDENT, tokenize.DEDENT, tokenize.ENDMARKER)


def lines_of_code(text):
    """Without blank lines, comments and docstrings."""
    tokens = [each for each in tokenize.generate_tokens(io.StringIO(text).readline) if each.type not in NOT_CODE]
    lines = {line for each in tokens for line in range(each.start[0], each.end[0] + 1)}
    for node in ast.walk(ast.parse(text)):
        if isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant) and isinstance(node.value.value, str):
            lines -= set(range(node.lineno, node.end_lineno + 1))
    return len(lines)


def branches(text):
    return sum(isinstance(node, BRANCHES) for node in ast.walk(ast.parse(text)))


def tuned_numbers(text):
    """Each literal that could have been another: not 0 to 4 or 1/2, nor one of 1e-9 or less that guards a division."""
    return [
        node
        for node in ast.walk(ast.parse(text))
        if isinstance(node, ast.Constant)
        and type(node.value) in (int, float)
        and node.value not in (0.5, 1, 2, 3, 4)
        and node.value > 1e-9
    ]


if __name__ == "__main__":
    root = Path(sys.argv[1] if sys.argv[1:] else Path(__file__).parents[1] / "msbtm")
    print("| | lines of code | branches | tuned numbers | of those, outside a policy.py |\n|---|---|---|---|---|")
    for name, patterns in {"solver and estimation": ["solver/**/*.py", "estimation/*.py"], "all": ["**/*.py"]}.items():
        texts = {path: path.read_text() for pattern in patterns for path in root.glob(pattern)}
        tuned = {path: len(tuned_numbers(text)) for path, text in texts.items()}
        outside = sum(count for path, count in tuned.items() if path.name != "policy.py")
        counts = (sum(map(count, texts.values())) for count in (lines_of_code, branches))
        print("|", " | ".join(map(str, (name, *counts, sum(tuned.values()), outside))), "|")
