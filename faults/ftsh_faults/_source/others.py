"""The line of a Makefile or a Python program that made a call, where only one line can have."""

import ast
import os
import re
from fnmatch import fnmatchcase

_MAKEFILES = ("GNUmakefile", "makefile", "Makefile")
_MAKE_VARIABLE = r"\$\$|\$[({][^)}]*[)}]|\$."


def makefile_of(program: str, argv: list[str], cwd: str, first_line: bytes) -> str | None:
    if re.match(rb"#!.*\bg?make\b", first_line):
        return program
    if os.path.basename(program) not in ("make", "gmake"):
        return None
    named = [argv[index + 1] for index, word in enumerate(argv[:-1]) if word in ("-f", "--file")]
    return next(filter(os.path.isfile, (os.path.join(cwd, name) for name in named or _MAKEFILES)), None)


def python_file_of(program: str, argv: list[str], cwd: str, first_line: bytes) -> str | None:
    if re.match(rb"#!.*\bpython", first_line):
        return program
    if not os.path.basename(program).startswith("python") or {"-c", "-m"} & set(argv[1:3]):
        return None
    return next((os.path.join(cwd, word) for word in argv[1:] if not word.startswith("-")), None)


def _words(text: str) -> str:
    return " ".join(re.sub(r"""["'\\]""", "", text).split())


def _shell_text(argv: list[str]) -> str | None:
    return argv[-1] if len(argv) > 2 and argv[0].endswith("sh") and "c" in argv[1] else None


def recipe_line(data: bytes, argv: list[str]) -> int | None:
    given, fitting = _words(_shell_text(argv) or " ".join(argv)), {}
    text = os.fsdecode(data)
    for recipe in re.finditer(r"(?m)^\t[-@+ ]*((?:.*\\\n)*.*)", text):
        parts = re.split(f"({_MAKE_VARIABLE})", _words(recipe[1]))
        pattern = "".join(
            re.sub(r"[*?[]", r"[\g<0>]", part) if n % 2 == 0 else "$" if part == "$$" else "*"
            for n, part in enumerate(parts)
        )
        if pattern.strip("* ") and fnmatchcase(given, re.sub(r" ?\* ?", "*", pattern)):
            fitting[text.count("\n", 0, recipe.start()) + 1] = pattern
    return next(iter(fitting)) if len(fitting) == 1 else None


def python_line(data: bytes, argv: list[str]) -> int | None:
    try:
        tree = ast.parse(data)
    except (SyntaxError, ValueError, RecursionError):
        return None
    shell_text, lines = _shell_text(argv), set()
    for node in ast.walk(tree):
        if isinstance(node, ast.List | ast.Tuple) and node.elts and not shell_text:
            words = [element.value if isinstance(element, ast.Constant) else None for element in node.elts]
            if words[0] == argv[0] and all(word is None or word in argv for word in words):
                lines.add(node.lineno)
        elif isinstance(node, ast.Call):
            for argument in node.args[:1]:
                pattern = _pattern_of(argument)
                if pattern and pattern.strip("* ") and fnmatchcase(shell_text or " ".join(argv), pattern):
                    lines.add(argument.lineno)
    return lines.pop() if len(lines) == 1 else None


def _pattern_of(node: ast.expr) -> str | None:
    if isinstance(node, ast.Constant) and isinstance(node.value, str):
        return re.sub(r"[*?[]", r"[\g<0>]", node.value)
    if isinstance(node, ast.JoinedStr):
        return "".join(_pattern_of(part) or "*" for part in node.values)
    return None
