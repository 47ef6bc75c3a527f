#!/bin/sh
# The sudo of a sandbox in which the program is root already. It runs its command, whatever user is asked for.
shell=
while [ $# -gt 0 ]; do
    case $1 in
        --) shift; break ;;
        -[CDghpRrTtUu] | -[!-]*[gu] | --user | --group | --prompt | --chdir | --host) shift ;;
        -i | -s | --login | --shell) shell=yes ;;
        -*) ;;
        *=*) export "${1?}" ;;
        *) break ;;
    esac
    shift
done
export SUDO_USER="${SUDO_USER:-root}"
[ $# -gt 0 ] && exec "$@"
[ -z "$shell" ] || exec "${SHELL:-/bin/sh}"
