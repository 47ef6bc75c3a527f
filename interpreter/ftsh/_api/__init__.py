"""Running scripts from Python, through a warm interpreter process."""
