"""Where faults become real: shims, the channel to them, the clock, and the runs they take part in."""
