"""`python -m gateway` is the `wellgate` command."""

from gateway.cli import main

main(prog_name="wellgate")
