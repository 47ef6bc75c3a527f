"""Everything that touches the operating system. The runtime sees only `system.System`."""
