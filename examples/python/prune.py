"""Deletes the local files that the server no longer lists, once it has the whole listing."""

import subprocess
import sys
from pathlib import Path

listing = subprocess.run(["ssh", "files.example", "ls"], stdout=subprocess.PIPE, text=True)
if listing.returncode != 0:
    sys.exit("the listing is incomplete, so nothing was deleted")
for path in Path("cache").iterdir():
    if path.name not in listing.stdout.splitlines():
        path.unlink()
