"""Whether a loop has anything of its own that could end it: a counter, the time, or its input."""

import ast
import re
from collections.abc import Iterable
from typing import TYPE_CHECKING

from ftsh._internal import ScriptError, nodes, to_text
from ftsh_faults._source.shell import ShellCommand, ShellScript, ancestors, descendants, text_of

if TYPE_CHECKING:
    from tree_sitter import Node

_CHANGES_BY_ITSELF = (
    r"\b(?:SECONDS|EPOCH\w+|S?RANDOM|date|uptime|shuf|read|getopts)\b|%\(.*\)T|\$[#@*1-9]|\$\{[#@*1-9]\}"
)
_COMPUTES = r"\$\(\(|\$\[|\b(?:expr|bc|awk)\b"
_STEPS = r"(\w+) *(?:\+\+|--|[-+*/]=)|(?:\+\+|--) *(\w+)|(?:\(\(|\blet) *[\"']?(\w+) *=[^=]"
_WRITES_A_FILE = r">>? *(?!/dev/|&)[^\s>]"
_TESTS_A_FILE = r"(?:\[|\btest)\b.* -[a-hkprsuwxLS] |\[ -[a-hkprsuwxLS] "
_PYTHON_SOURCES = {"time", "monotonic", "perf_counter", "now", "utcnow", "random", "next", "pop", "readline", "len"}


def endless_shell_loop(script: ShellScript, commands: Iterable[ShellCommand]) -> "Node | None":
    """The `while` or `until` that holds all these commands, if nothing in it changes from round to round."""
    wanted = [command.node for command in commands]
    for loop in (node for node in descendants(script.root) if _is_open_ended(node)):
        parts = _with_its_functions(script, loop)
        holds_all = all(any(part == outer for outer in ancestors(node) for part in parts) for node in wanted)
        if holds_all and not _can_end(parts) and not _has_inner_loop_for(parts, loop, wanted):
            return loop
    return None


def looks_at_files(script: ShellScript, loop: "Node") -> bool:
    return any(re.search(_TESTS_A_FILE, text_of(part)) for part in _with_its_functions(script, loop))


def _is_open_ended(node: "Node") -> bool:
    return node.type == "while_statement" or (
        node.type == "c_style_for_statement" and not node.child_by_field_name("condition")
    )


def _has_inner_loop_for(parts: list["Node"], loop: "Node", wanted: list["Node"]) -> bool:
    """Then that one is going round, and may end with an `exit` or a `break` that has not been seen yet."""
    inner = (
        node
        for part in parts
        for node in descendants(part)
        if node != loop and node.type.endswith(("while_statement", "for_statement"))
    )
    return any(all(node in ancestors(command) for command in wanted) for node in inner)


def _with_its_functions(script: ShellScript, loop: "Node") -> list["Node"]:
    parts = [loop]
    for part in parts:
        words = {text_of(node) for node in descendants(part) if node.type == "word"}
        parts += [body for name, body in script.functions.items() if name in words and body not in parts]
    return parts


def _can_end(parts: list["Node"]) -> bool:
    text, everything = "\n".join(map(text_of, parts)), [node for part in parts for node in descendants(part)]
    sources = _CHANGES_BY_ITSELF if re.search(r"\bshift\b", text) else _CHANGES_BY_ITSELF.partition(r"|\$[#")[0]
    if re.search(_WRITES_A_FILE, text):
        sources += r"|\$\([^(]|`|\bgrep\b|\[ -s "  # it may read back what it wrote
    changing = {name for match in re.findall(_STEPS, text) for name in match if name}
    changing |= set(re.findall(r"\bread\b(?: +-\w+)* +(\w+)", text))
    assignments = [
        (text_of(node.child_by_field_name("name")), text_of(node.child_by_field_name("value")))
        for node in everything
        if node.type == "variable_assignment"
    ]
    for _ in assignments:
        for name, value in assignments:
            if re.search(f"{sources}|{_COMPUTES}", value) or {name, *changing} & set(re.findall(r"\w+", value)):
                changing.add(name)
    deciding = "\n".join(text_of(node) for node in everything if _decides(node))
    return bool(re.search(sources, deciding) or changing & set(re.findall(r"\w+", deciding)))


def _decides(node: "Node") -> bool:
    """Under `set -e` any test does, wherever it stands."""
    parent, text = node.parent, text_of(node)
    if not parent or not node.is_named:
        return False
    if node in parent.children_by_field_name("condition") or (
        parent.type == "case_statement" and node == parent.child_by_field_name("value")
    ):
        return True
    if parent.type == "elif_clause" or (parent.type == "list" and node == parent.children[0]):
        return not re.match(r"(echo|printf)\b", text)
    return node.type == "test_command" or bool(
        re.match(r"test |\(\(.*([<>]|[=!]=|--)", text) and parent.type != "program"
    )


def endless_python_loop(data: bytes) -> int | None:
    """The line of the program's one loop that sleeps, if nothing in it changes from round to round."""
    try:
        tree = ast.parse(data)
    except (SyntaxError, ValueError, RecursionError):
        return None
    loops = [node for node in ast.walk(tree) if isinstance(node, ast.While | ast.For) and "sleep" in _names(node)]
    if len(loops) != 1 or not isinstance(loop := loops[0], ast.While):
        return None
    own_functions = {
        node.name for node in ast.walk(tree) if isinstance(node, ast.FunctionDef) and node.name in _names(loop)
    }
    parts = [
        loop,
        *(node for node in ast.walk(tree) if isinstance(node, ast.FunctionDef) and node.name in own_functions),
    ]
    inside = [node for part in parts for node in ast.walk(part)]
    changing = _PYTHON_SOURCES | {
        name for node in inside if isinstance(node, ast.AugAssign) for name in _names(node.target)
    }
    assignments = [node for node in inside if isinstance(node, ast.Assign)]
    for _ in assignments:
        for node in assignments:
            targets = {name for target in node.targets for name in _names(target)}
            changing |= targets if _names(node.value) & (changing | targets) else set()
    tests = [node.test for node in inside if isinstance(node, ast.While | ast.If | ast.IfExp | ast.Assert)]
    return None if any(_names(test) & changing for test in tests) else loop.lineno


def _names(node: ast.AST) -> set[str]:
    return {getattr(one, "id", None) or getattr(one, "attr", "") for one in ast.walk(node)} - {""}


def endless_ftsh_loop(data: bytes, lines: set[int]) -> int | None:
    """The line of the `while` that holds all these lines, if it sets no variable."""
    from ftsh._internal import parse

    try:
        statements = list(nodes.walk(parse(to_text(data), "")))
    except ScriptError:
        return None
    for loop in reversed(statements):
        if isinstance(loop, nodes.While | nodes.For) and all(loop.line <= line <= loop.end_line for line in lines):
            is_plain = not nodes.assigned_names(loop.body) and not any(
                isinstance(one, nodes.Shift) for one in nodes.walk(loop.body)
            )
            has_functions = any(isinstance(one, nodes.Function) for one in statements)
            return loop.line if isinstance(loop, nodes.While) and is_plain and not has_functions else None
    return None
