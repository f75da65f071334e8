"""The command line."""

from jaxepi.cli.app import main

__all__ = ["main"]
