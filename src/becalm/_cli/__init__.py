"""The `becalm` command."""

from becalm._cli.app import main

__all__ = ["main"]
