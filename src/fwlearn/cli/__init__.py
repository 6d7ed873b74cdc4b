"""This package is the command line. It imports nothing heavy until a command runs."""

from fwlearn.cli.main import main

__all__ = ["main"]
