"""The line of a Makefile or a Python program that made a call or wrote a file, where only one line can have."""

import ast
import os
import re
from collections import Counter
from fnmatch import fnmatchcase
from itertools import pairwise

_MAKEFILES = ("GNUmakefile", "makefile", "Makefile")
_MAKEFILE_FLAG = re.compile(r"(?:-[BdeikLnpqrRsStvw]*f|--(?:make)?file=?)(.*)")
_MAKE_VARIABLE = r"\$\$|\$[({][^)}]*[)}]|\$."


def makefile_of(program: str, argv: list[str], cwd: str, first_line: bytes) -> str | None:
    if re.match(rb"#!.*\bg?make\b", first_line):
        return program
    if os.path.basename(program) not in ("make", "gmake"):
        return None
    flags = ((_MAKEFILE_FLAG.fullmatch(word), following) for word, following in pairwise([*argv[1:], ""]))
    named = [flag[1] or following for flag, following in flags if flag]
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
    return _writing_line(tree, argv[1]) if argv[0] == ">" else _calling_line(tree, argv)


def _writing_line(tree: ast.AST, path: str) -> int | None:
    """Only if one place names the file, and no other opens a file whose name is unknown."""
    nodes = list(ast.walk(tree))
    bindings = Counter(node.id for node in nodes if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store))
    bindings.update(node.arg for node in nodes if isinstance(node, ast.arg))
    constants = {
        target.id: node.value
        for node in nodes
        if isinstance(node, ast.Assign) and isinstance(target := node.targets[0], ast.Name) and bindings[target.id] == 1
    }
    named = []
    for node in nodes:
        if isinstance(node, ast.Call) and (file := _file_written_by(node)):
            file = constants.get(file.id, file) if isinstance(file, ast.Name) else file
            if isinstance(file, ast.Call) and ast.unparse(file.func).endswith("Path") and len(file.args) == 1:
                file = file.args[0]
            if not (pattern := (_pattern_of(file) or "").rpartition("/")[2]).strip("*"):
                return None
            named += [node.lineno] * fnmatchcase(os.path.basename(path), pattern)
    return named[0] if len(named) == 1 else None


def _file_written_by(call: ast.Call) -> ast.expr | None:
    function = call.func
    if isinstance(function, ast.Attribute) and function.attr in ("write_text", "write_bytes"):
        return function.value
    if not (isinstance(function, ast.Name) and function.id == "open" and call.args):
        return None
    modes = [*call.args[1:2], *(keyword.value for keyword in call.keywords if keyword.arg == "mode")]
    return call.args[0] if modes and re.search("[wax+*]", _pattern_of(modes[0]) or "*") else None


def _calling_line(tree: ast.AST, argv: list[str]) -> int | None:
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
