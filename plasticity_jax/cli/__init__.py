"""The `plasticity-jax` command, a thin layer over the Python API.

Each command is the function `command` of one module, whose signature and docstring Typer turns into
its options and its help. The other modules are shared:

- `options` declares options, and `values` reads words such as `tau=20` and `lag=-50:50:101`.
- `rules`, `experiments` and `tables` turn words into the rule, experiment or table that they name.
  `synapse` adds the spike trains of `drift` and `portrait`.
- `inputs` keeps a command from writing over a file that it was given.

So that `--help` is instant, no module here imports JAX before a command runs. Public names come
through `pj.`, which loads them on first use, and any other import stands inside its function.
"""

import importlib
import sys
import warnings
from collections.abc import Sequence
from typing import Annotated, NoReturn

import typer

from plasticity_jax import __version__
from plasticity_jax.cli.inputs import guarded
from plasticity_jax.support.errors import DivergenceError, InputError

__all__ = ["main"]

_COMMANDS = {
    "list": "listing",
    "reproduce": "reproduce",
    "sweep": "sweep",
    "tune": "tune",
    "induce": "induce",
    "drift": "drift",
    "portrait": "portrait",
    "outcomes": "outcomes",
    "fit": "fit",
    "atlas": "atlas",
    "export": "export",
}


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"plasticity-jax {__version__}")
        raise typer.Exit


def _options(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Local synaptic plasticity rules: try, sweep, tune, fit and reproduce. Times are in ms."""


def _build() -> typer.Typer:
    app = typer.Typer(
        callback=_options,
        no_args_is_help=True,
        add_completion=False,
        rich_markup_mode=None,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    for name, module in _COMMANDS.items():
        app.command(name)(guarded(importlib.import_module(f"{__name__}.{module}").command))
    return app


def _show_warning(message: Warning | str, *where: object, **details: object) -> None:
    print("Warning:", *str(message).split(), file=sys.stderr)


def _fail(message: object, status: int) -> NoReturn:
    print(f"Error: {message}", file=sys.stderr)
    raise SystemExit(status)


def main(args: Sequence[str] | None = None) -> None:
    """Run a command and exit: with 0, with 2 after a user's mistake, with 1 if a run failed."""
    for stream in (sys.stdout, sys.stderr):
        if reconfigure := getattr(stream, "reconfigure", None):
            reconfigure(errors="backslashreplace")  # Not every console can show Δ or τ.
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        try:
            _build()(args=args, prog_name="plasticity-jax")
        except InputError as error:
            _fail(error, 2)
        except DivergenceError as error:
            _fail(error, 1)
        except MemoryError:
            _fail("Out of memory. Ask for a smaller model, or for fewer points at once.", 1)
        except OSError as error:
            if error.filename is None:
                raise
            _fail(f"{error.filename}: {error.strerror}.", 2)
