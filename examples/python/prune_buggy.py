"""Deletes the local files that the server no longer lists.

The bug: it ignores the status of ssh, so a listing that was cut off deletes good files.
"""

import subprocess
from pathlib import Path

listing = subprocess.run(["ssh", "files.example", "ls"], stdout=subprocess.PIPE, text=True)
for path in Path("cache").iterdir():
    if path.name not in listing.stdout.splitlines():
        path.unlink()
