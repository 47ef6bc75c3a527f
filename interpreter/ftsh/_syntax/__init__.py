"""From the bytes of a script to a tree of typed nodes, and back."""
