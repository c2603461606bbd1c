"""The command line."""

from extremal.cli.parser import main

__all__ = ["main"]
