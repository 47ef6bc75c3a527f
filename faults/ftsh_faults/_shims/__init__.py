"""Being a command: the folders on PATH, the bash code of a shim, and its channel to the testbed."""
