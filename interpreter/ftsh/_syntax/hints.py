"""What to tell someone who wrote Bourne shell, or nearly wrote ftsh."""

from collections.abc import Collection

FOREIGN_OPERATORS = {
    "||": "there is no '||': put the first command in `try` and the second in its `catch`",
    "&&": "there is no '&&': put each command on its own line, since any failure stops the script or its `try`",
    "|": "a '|' stands between two commands: put a block in a function, and keep the output with `-> var`",
    "|&": "there is no '|&': write `first 2>&1 | second`",
    "&": "there is no '&': run commands side by side with `forall`, or start a daemon with `sh -c 'daemon &'`",
    "<<": 'there are no here-documents: write `echo "text" -> var` and then `command -< var`',
    "`": "there are no backticks: write `command -> var` and then use $var",
}

BOURNE_WORDS = {
    "then": "there is no 'then': the body of `if` starts on the next line, and closes with `end`",
    "fi": "there is no 'fi': close the `if` with `end`",
    "do": "there is no 'do': the body of a loop starts on the next line, and closes with `end`",
    "done": "there is no 'done': close the loop with `end`",
    "elif": "there is no 'elif': write `else if`",
    "esac": "there is no 'case' or 'esac': write `if`, `else if` and `end`",
}

BASH_BUILTINS = {
    "set": "any failure stops the script already, also in a pipeline; for `set -u`, run ftsh with -u",
    "source": "run the other script as a command, or read a value with `cat FILE -> var`",
    ".": "run the other script as a command, or read a value with `cat FILE -> var`",
    "trap": "put the work in `try`, and the clean-up in its `finally`",
    "local": "variables are global, so write `name=value`",
    "read": 'write `head -n 1 -> var`, or `cat -> text` and then `for line in lines("$text")`',
    "unset": "write `name=`",
}

_OPERATOR_FOR = {
    "=": ".eq.", "==": ".eq.", "!=": ".ne.", "<": ".lt.", ">": ".gt.", "-eq": ".eql.", "-ne": ".neql.",
    "-lt": ".lt.", "-le": ".le.", "-gt": ".gt.", "-ge": ".ge.", "+": ".add.", "-": ".sub.", "*": ".mul.",
    "/": ".div.", "%": ".mod.",
}  # fmt: skip

_STRAY = {
    "end": "this 'end' has no block to close",
    "catch": "this 'catch' does not belong to a `try`, or comes after its `finally`",
    "finally": "a `try` has only one `finally`",
    "else": "this 'else' does not belong to an `if`",
}

_FORMS = {
    "": "a redirection comes after the command's name, and needs a target; a '|' needs a command after it",
    "try": "write limits as in `try for 5 minutes or 3 times every 10 seconds`",
    "for": "write `for NAME in ITEM...`",
    "forany": "write `forany NAME in ITEM...`",
    "forall": "write `forall NAME in ITEM...`",
    "function": "write `function NAME`, then its body, then `end`",
    "if": "a condition is an expression such as `$n .lt. 5`; to test a command, use `try` and `catch`",
    "while": "a condition is an expression such as `$n .lt. 5`; to repeat a command, use `try`",
    "=": "a value is one word or expression: quote it if it has spaces, and use `export` or `env` "
    "to give a variable to a command",
    "end": "'end' stands alone",
    "catch": "'catch' stands alone",
    "else": "'else' stands alone or before `if`",
}


def unexpected(found: str, opener: str, at_start: bool, expected: Collection[str]) -> str:
    """Explain the token `found` (empty at the end of a line) in a statement that began with `opener`."""
    if at_start and found in _STRAY:
        return _STRAY[found]
    what = f"unexpected '{found[:40]}'" if found else "the line ends too soon"
    if found in ("then", "do"):
        return BOURNE_WORDS[found]
    for meant in (_OPERATOR_FOR.get(found), f".{found.strip('.')}."):
        if meant in expected:
            return f"{what}: did you mean {meant}?"
    if not found and ")" in expected and opener != "try":
        return f"{what}: a ')' is missing"
    return f"{what}: {_FORMS[opener]}" if opener in _FORMS else what
