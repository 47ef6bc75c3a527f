"""The one door through which ftsh_faults and pytest_ftsh reach into the interpreter. It is no public interface."""

from typing import TYPE_CHECKING

import ftsh._syntax.nodes as nodes
from ftsh._api.arguments import Argument, Script, checked_timeout, program_task, script_task
from ftsh._api.leftovers import list_leftovers
from ftsh._api.output import Collector, Spool
from ftsh._api.result import deferred, failure_cause, spooled
from ftsh._api.warm import CoshellError, Submission, WarmProcess
from ftsh._api.wire import Leftover, Task
from ftsh._encoding import as_plain_utf8, wide_encoding
from ftsh._events import FAILURES, PROCESSES, Event, Kind, format_seconds, printable, signal_name
from ftsh._lazy import find_export
from ftsh._log import read_log
from ftsh._process.environment import inherited_environment
from ftsh._process.errors import os_error
from ftsh._process.family import Family
from ftsh._process.files import Directory
from ftsh._process.host import Activity, Environment, Host, Process, family_tree
from ftsh._process.hosts import choose_host
from ftsh._process.launch import Launch
from ftsh._process.libc import die_with_parent, last_errno, libc, may_have_descendants, set_process_name
from ftsh._process.python import python_command
from ftsh._process.scheduler import Ready
from ftsh._process.scratch import read_exactly, write_fully
from ftsh._process.signals import FATAL, IGNORED_BY_PYTHON
from ftsh._process.spawn import HELPER_NAME, lacks_interpreter_line, replace_process, report_failure, starts_to_try
from ftsh._process.streams import Stream, close_all_but
from ftsh._process.system import System
from ftsh._settings import Settings, UsageError, read_invocation, wants_portable
from ftsh._syntax.errors import ScriptError
from ftsh._syntax.nodes import SECONDS_IN
from ftsh._syntax.source import read_source, to_bytes, to_text
from ftsh._syntax.words import CURLY_QUOTES, ODD_SPACES

if TYPE_CHECKING:
    from ftsh._syntax.habits import habits_in
    from ftsh._syntax.parser import comment_offsets, lines_inside_words, parse

__all__ = [
    "CURLY_QUOTES",
    "FAILURES",
    "FATAL",
    "HELPER_NAME",
    "IGNORED_BY_PYTHON",
    "ODD_SPACES",
    "PROCESSES",
    "SECONDS_IN",
    "Activity",
    "Argument",
    "Collector",
    "CoshellError",
    "Directory",
    "Environment",
    "Event",
    "Family",
    "Host",
    "Kind",
    "Launch",
    "Leftover",
    "Process",
    "Ready",
    "Script",
    "ScriptError",
    "Settings",
    "Spool",
    "Stream",
    "Submission",
    "System",
    "Task",
    "UsageError",
    "WarmProcess",
    "as_plain_utf8",
    "checked_timeout",
    "choose_host",
    "close_all_but",
    "comment_offsets",
    "deferred",
    "die_with_parent",
    "failure_cause",
    "family_tree",
    "find_export",
    "format_seconds",
    "habits_in",
    "inherited_environment",
    "lacks_interpreter_line",
    "last_errno",
    "libc",
    "lines_inside_words",
    "list_leftovers",
    "may_have_descendants",
    "nodes",
    "os_error",
    "parse",
    "printable",
    "program_task",
    "python_command",
    "read_exactly",
    "read_invocation",
    "read_log",
    "read_source",
    "replace_process",
    "report_failure",
    "script_task",
    "set_process_name",
    "signal_name",
    "spooled",
    "starts_to_try",
    "to_bytes",
    "to_text",
    "wants_portable",
    "wide_encoding",
    "write_fully",
]

_SLOW_TO_IMPORT = {
    "comment_offsets": "_syntax.parser",
    "habits_in": "_syntax.habits",
    "lines_inside_words": "_syntax.parser",
    "parse": "_syntax.parser",
}


def __getattr__(name: str) -> object:
    return find_export("ftsh", name, _SLOW_TO_IMPORT, [_SLOW_TO_IMPORT.get(name, "")])
