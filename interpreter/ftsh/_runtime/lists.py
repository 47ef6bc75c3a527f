"""The built-in functions `glob`, `lines` and `default`. A script's own function of such a name wins."""

import errno
import re
from collections.abc import Callable
from fnmatch import fnmatchcase

from ftsh._runtime.branch import Branch
from ftsh._runtime.filetests import examine
from ftsh._runtime.flow import Failure, shown
from ftsh._syntax.builder import is_variable_name
from ftsh._syntax.source import to_text


def glob(branch: Branch, pattern: bytes) -> list[bytes]:
    """The standard library's would take a sick or forbidden folder for an empty one."""
    found, parts = [b""], pattern.split(b"/")
    for index, part in enumerate(parts):
        slash = b"/" * (index + 1 < len(parts))
        if re.search(rb"[*?[]", part):
            found = [folder + name + slash for folder in found for name in _matching(branch, folder, part)]
        else:
            found = [path + part + slash for path in found]
            if not slash:
                found = [
                    path for path in found if examine(branch, ".islink.", path) or examine(branch, ".exists.", path)
                ]
    return sorted(found)


def _matching(branch: Branch, folder: bytes, pattern: bytes) -> list[bytes]:
    branch.shell.scheduler.tick()
    try:
        names = branch.shell.system.names_in(branch.directory, folder or b".")
    except OSError as error:
        if error.errno in (errno.ENOENT, errno.ENOTDIR, errno.ELOOP):
            return []
        raise Failure(f"glob cannot list {shown(folder or b'.')}: {error.strerror}") from None
    shown_names = (name for name in names if pattern.startswith(b".") or not name.startswith(b"."))
    return [name for name in shown_names if fnmatchcase(to_text(name), to_text(pattern))]


def lines(branch: Branch, text: bytes) -> list[bytes]:
    return re.split(rb"\r?\n", re.sub(rb"\r?\n\Z", b"", text)) if text else []


def value_of(branch: Branch, name: bytes) -> bytes | None:
    if name.isdigit():
        return next(iter(branch.arguments[int(name[:18]) :]), None)
    if not is_variable_name(to_text(name)):
        raise Failure(f"default takes a variable's name first, without '$', and not {shown(name)}")
    return branch.variables.text(name)


LISTS: dict[str, Callable[[Branch, bytes], list[bytes]]] = {"glob": glob, "lines": lines}
