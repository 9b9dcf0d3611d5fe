"""`python -m gateway` is `abegate`."""

from gateway.cli.main import main

main()
