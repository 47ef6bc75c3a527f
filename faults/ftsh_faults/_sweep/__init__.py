"""Sweeps: failing each call of a program in turn, to find the failures that it ignores."""
