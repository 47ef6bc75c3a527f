#!/bin/bash
# Copies today's report to a share, and from there to another site.
set -euo pipefail
PATH=/usr/local/bin:/usr/bin:/bin

if ! command -v offsite >/dev/null; then
    echo "offsite is not installed" >&2
    exit 2
fi

if ! timeout 60 sh -c 'cat report.txt > share/report.txt'; then
    echo "the share does not answer" >&2
    exit 3
fi

for pause in 30 120; do
    timeout -k 10 300 offsite share/report.txt && exit 0
    sleep "$pause"
done
echo "gave up on the other site" >&2
exit 1
