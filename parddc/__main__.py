"""`python -m parddc`, the same as the `parddc` command."""

from parddc.cli.main import main

main()
