"""`python -m lvjax`."""

from lvjax.cli.main import main

main()
