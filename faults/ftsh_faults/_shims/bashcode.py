"""The code that a shim is answered with. It is all ASCII, and a user's text is only ever data in it."""

import os
import re
import shutil
import signal
import sys
from collections.abc import Callable, Sequence

from ftsh._internal import lacks_interpreter_line, to_bytes

_HELPER = os.path.join(os.path.dirname(__file__), "helper.py")
# bash can speak to the tracer only through `kill`. No process can have one of these ids.
INTERRUPT_GROUP, INTERRUPT_SCRIPT, STUB_CODE_BEGINS = 2**31 - 2, 2**31 - 3, 2**31 - 4
MOST_INPUT = 16 << 20
_HANG_UP = "{__ftsh_answer}>&- {__ftsh_ask}>&-"
_CATCHABLE = ("HUP", "INT", "QUIT", "USR1", "USR2", "PIPE", "ALRM", "TERM")

# bash changes or drops these on the way through. The read-only ones cannot be put back from inside.
_DYNAMIC = frozenset(b"PWD OLDPWD RANDOM SRANDOM LINENO SECONDS BASHPID EPOCHSECONDS EPOCHREALTIME".split())
_RESET = frozenset(b"_ PS1 PS2 PS4 IFS OPTIND OPTERR BASH BASH_VERSION".split())
_READ_ONLY = frozenset(b"SHELLOPTS BASHOPTS PPID BASH_VERSINFO".split())
_DISTURBED = tuple(name + b"=" for name in (*_DYNAMIC, *_RESET, *_READ_ONLY, b"SHLVL"))


def quote(text: str | bytes) -> str:
    data = os.fsencode(text)
    return "$'" + re.sub(rb"[^\w /.,:=+@-]", lambda byte: b"\\x%02x" % byte[0][0], data).decode() + "'"


def write(descriptor: int, text: str | bytes) -> str:
    data = to_bytes(text) if isinstance(text, str) else text
    failing = " || exit 1" if descriptor == 1 else ""  # as a real command does on a full disk
    return f"printf '%b' {quote(data)[1:]} >&{descriptor}{failing}" if data else ":"


def interrupt(number: int, to: str) -> str:
    complaint = write(2, "ftsh-faults: an interrupt needs the tracer\n")
    target = INTERRUPT_GROUP if to == "group" else INTERRUPT_SCRIPT
    return f"kill -{number} {target} 2>/dev/null || {{ {complaint}; exit 125; }}"


def _helper(environment_file: str, *words: str) -> str:
    python = " ".join(map(quote, (sys.executable, "-I", "-S", _HELPER)))
    return " ".join([python, '"$BASH"', *map(quote, (environment_file, *words))])


def die(number: int) -> str:
    """bash always ignores SIGQUIT, and cannot undo an ignored signal that it inherited."""
    return f"ulimit -c 0; trap - {number}; kill -{number} $$; exec {_helper('', 'die', str(number))}"


def prepare_to_wait() -> str:
    return f"trap {quote(die(int(signal.SIGQUIT)))} QUIT"


def report_signals() -> str:
    return "\n".join(f"trap '__ftsh_tell signal {signal.Signals['SIG' + name]:d}' {name}" for name in _CATCHABLE)


def start_orphan(escape: str | None, shim: str, call_id: str) -> str:
    helper = _helper("", "escape", escape or "none", shim, shim)
    return f"trap '' TERM; FTSH_FAULTS_CALL={call_id} {helper} >/dev/null 2>&1 {_HANG_UP} & trap - TERM"


def truncate(program: str, argv0: str, length: int, status: int, environment_file: str) -> str:
    helper = _helper(environment_file, "truncate", str(length), str(status), program, argv0)
    return f'exec {helper} "$@" {_HANG_UP}'


def record(program: str, argv0: str, copies: tuple[str, str], environment_file: str) -> str:
    return f'exec {_helper(environment_file, "record", *copies, program, argv0)} "$@" {_HANG_UP}'


def write_files(list_file: str) -> str:
    return f"{_helper('', 'write', list_file)} {_HANG_UP} || exit 1"


def read_input(file: str) -> str:
    """Of endless input it keeps the start, and passes the rest on."""
    head, cat, wc = (quote(shutil.which(name, path=os.defpath) or name) for name in ("head", "cat", "wc"))
    copy = quote(file)
    return f"""if [ ! -t 0 ] && [ -e /dev/stdin ]; then
    {head} -c {MOST_INPUT} >{copy} {_HANG_UP}
    if (($({wc} -c <{copy}) < {MOST_INPUT})); then exec <{copy}; else exec < <({cat} {copy} - {_HANG_UP}); fi
fi
__ftsh_tell input"""


def begin_stub_code(words: Sequence[str], path: bytes | None, variables: Sequence[bytes]) -> str:
    """From here on nothing is a call: the tracer is told so, and the shims leave PATH."""
    code = f'kill -0 {STUB_CODE_BEGINS} 2>/dev/null; set -- {" ".join(map(quote, words))} "$@"; '
    return code + f"unset {' '.join(map(quote, variables))}; " + ("" if path is None else f"PATH={quote(path)}; ")


def execute(program: str, argv0: str, environment: Sequence[bytes], save_environment: Callable[[], str]) -> str:
    """Become the real program, with the environment that the shim was started with."""
    original = dict(entry.partition(b"=")[::2] for entry in environment if entry.startswith(_DISTURBED))
    if original.keys() & _READ_ONLY or lacks_interpreter_line(program):
        return f'exec {_helper(save_environment(), "exec", program, argv0)} "$@" {_HANG_UP}'
    if original.get(b"_", b"").endswith(b"/shims/" + os.fsencode(os.path.basename(program))):
        original[b"_"] = os.fsencode(program)
    # `exec` always exports SHLVL, unless that is an array.
    code = "" if original.pop(b"SHLVL", None) else "unset SHLVL; declare -a SHLVL; "
    unset = " ".join(key.decode() for key in _DYNAMIC & {b"PWD", *original})
    assignments = " ".join(f"{key.decode()}={quote(value)}" for key, value in original.items())
    return f'{code}unset {unset}; {assignments} exec -a {quote(argv0)} -- {quote(program)} "$@" {_HANG_UP}'


def observe(execute_code: str) -> str:
    """Run it as a child, to learn its status. Signals are passed on."""
    return f"""( trap - INT QUIT; {execute_code} ) <&0 & __ftsh_child=$!
for __ftsh_signal in HUP INT USR1 USR2 TERM; do trap "kill -s $__ftsh_signal $__ftsh_child" $__ftsh_signal; done
while wait $__ftsh_child; __ftsh_status=$?; ((__ftsh_status > 128)) && kill -0 $__ftsh_child; do :; done 2>/dev/null
__ftsh_tell status $__ftsh_status; exit $__ftsh_status"""
