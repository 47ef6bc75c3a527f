"""Keeping a run from harming the machine, and learning what it changed."""
