"""Declare a command's arguments and options to Typer, each in one line.

A `metavar` is the word that stands for the value in `--help`, as `DIR` does in `--out DIR`.
"""

from typing import Annotated

import typer
from typer.models import ArgumentInfo, OptionInfo


def argument(metavar: str, text: str) -> ArgumentInfo:
    """Declare a word that is known by its place. `text` is its help."""
    return typer.Argument(metavar=metavar, help=text, show_default=False)


def option(metavar: str, text: str, *name: str) -> OptionInfo:
    """Declare an option that takes a value. By default it has the name of its parameter."""
    return typer.Option(*name, metavar=metavar, help=text)


def repeated(metavar: str, text: str, *name: str) -> OptionInfo:
    """Declare an option that may be given several times, and whose values come as a list."""
    return option(metavar, f"{text} May be repeated.", *name)


def flag(name: str, text: str) -> OptionInfo:
    """Declare an option that takes no value."""
    return typer.Option(name, help=text)


Words = list[str] | None
"""What Typer gives for a repeated option, or for the words that end a command."""

Json = Annotated[bool, flag("--json", "Print a JSON object.")]
