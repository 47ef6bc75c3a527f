"""Starting another Python that finds the same packages as this one."""

import os
import sys
from collections.abc import Sequence


def python_command(module: str, *arguments: str, flags: Sequence[str] = ()) -> list[str]:
    """Calls the module's `main`. Isolated, so that nothing in a script's folder or environment is imported."""
    paths = [path for path in sys.path if os.path.isabs(path)]
    code = f"import sys; sys.path += {paths!a}; from {module} import main; main()"
    return [sys.executable, *flags, "-I", "-c", code, *arguments]
