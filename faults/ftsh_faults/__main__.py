"""`python -m ftsh_faults`."""

from ftsh_faults._cli import main

main()
