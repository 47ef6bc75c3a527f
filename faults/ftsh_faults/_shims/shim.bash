# Every shim is a link to this script, behind a `#!/bin/bash -p` line and the channel's path.
# It reports its call, then runs the code that the testbed answers with. It uses builtins
# alone, since any command may be shimmed, and -p keeps bash from touching exported functions.

__ftsh_tell() { printf '%s\0' "$#" "$@" >&"$__ftsh_ask"; }

# Each FIFO is first opened both ways. Then opening it to read cannot block, and reading
# ends when the testbed does.
if TMOUT= read -r -N 6 __ftsh_ticket 3<>"$__ftsh_channel/tickets" <"$__ftsh_channel/tickets" 3>&-; then
    __ftsh_ticket=$__ftsh_channel/$__ftsh_ticket
    exec {__ftsh_ask}<>"$__ftsh_ticket.ask" {__ftsh_both}<>"$__ftsh_ticket.answer" \
        {__ftsh_answer}<"$__ftsh_ticket.answer" {__ftsh_both}>&-
    __ftsh_tell shim "$$" "${FTSH_FAULTS_CALL-}" "${FTSH_FAULTS_LINE-}" "$PWD" "${PATH-}" "${0##*/}" "$@"
    unset FTSH_FAULTS_CALL
    while :; do
        if TMOUT= read -r -N 10 -u "$__ftsh_answer" __ftsh_length; then
            TMOUT= read -r -N "$((10#$__ftsh_length))" -u "$__ftsh_answer" __ftsh_code
            eval "$__ftsh_code"
        elif (($? <= 128)); then
            break
        fi
    done
fi
printf '%s: the test that shimmed this command has ended\n' "${0##*/}" >&2
exit 125
