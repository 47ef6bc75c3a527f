"""Keeping a report from overwriting something else, as it would after a flag whose value was forgotten."""

import re
from pathlib import Path
from typing import NamedTuple

from ftsh._internal import as_plain_utf8
from ftsh_faults._errors import FaultError

_HEAD = 8192
_SOURCE_SUFFIXES = (".ftsh", ".py", ".sh", ".bash", ".expect")


class ReportForm(NamedTuple):
    name: str
    beginning: bytes  # a pattern


PAGE = ReportForm("timeline or sweep page", rb"(?is)<!doctype html>.*default-src 'none'; style-src 'unsafe-inline'")
SWEEP_JSON = ReportForm("sweep report", rb'(?s)\{(?=.*"format"\s*:)(?=.*"(program|runs)"\s*:)')
CALLS = ReportForm("list of calls", rb'\{\s*"argv"\s*:')
TAPE = ReportForm("tape", rb'(?s)\{.*"tape"\s*:')
SARIF = ReportForm("SARIF file", rb"(?s)\{.*sarif")
FOUND_TESTS = ReportForm("file that --write-tests wrote", rb"# Written by `ftsh-faults sweep")
LCOV = ReportForm("LCOV file", rb"(TN|SF):")


def check_destination(flag: str, path: Path, form: ReportForm) -> None:
    """Raises FaultError unless the file is new, empty, no regular file, or an earlier report of this form."""
    if path.is_dir() or not path.parent.is_dir():
        raise FaultError(f"{flag}: cannot write {path}: it is a folder, or its folder does not exist")
    if not path.is_file() or (path.parts[:2] in (("/", "dev"), ("/", "proc")) and not path.is_relative_to("/dev/shm")):
        return
    with open(path, "rb") as file:
        head = as_plain_utf8(file.read(_HEAD)).lstrip()
    if not re.match(form.beginning, head) and (head or path.suffix in _SOURCE_SUFFIXES):
        raise FaultError(f"{flag} would overwrite {path}, which is no {form.name}: give it another file's name")
