"""Running a parsed script. Each node is compiled once, to a closure that takes a branch."""
