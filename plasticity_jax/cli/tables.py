"""The options with which `fit`, `atlas` and `outcomes` read a user's tables."""

from collections.abc import Collection
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import plasticity_jax as pj
from plasticity_jax.cli.options import Words, option, repeated
from plasticity_jax.cli.values import pairs
from plasticity_jax.support.errors import InputError

if TYPE_CHECKING:
    from plasticity_jax.io.mapping import Choice


Columns = Annotated[
    Words, repeated("OURS=THEIRS", "Read OURS from your column: its name, or number from 1.")
]
Constants = Annotated[
    Words,
    repeated("NAME=VALUE", "Supply a missing column; a,b gives each table its own value.", "--set"),
]
Where = Annotated[
    Words, repeated("COLUMN=VALUE", "Keep these rows, or with != drop them. * is any text.")
]
By = Annotated[Words, repeated("COLUMN", "Sort the rows into groups.")]
Sem = Annotated[float | None, option("FRACTION", "The s.e.m. to assume where a row has none.")]
Sheet = Annotated[Words, repeated("NAME", "A workbook's sheet, or a MATLAB file's struct.")]
Decimal = Annotated[str | None, option("MARK", "The file's decimal mark, if in doubt.")]


def _choices(words: Words) -> "dict[str, Choice]":
    """Read `--where`. Values for one column are alternatives, and all columns must agree.

    `drug!=APV` splits into the name `drug!` and its value, so a final `!` means "none of these".
    """
    from plasticity_jax.io.mapping import Except

    wanted: dict[str, list[str]] = {}
    for name, value in pairs(words, "--where", once=False):
        wanted.setdefault(name, []).append(value)
    for name in wanted:
        if f"{name}!" in wanted:
            raise InputError(f"--where takes either = or != for the column {name}.")
    return {k.rstrip("! "): Except(x) if k.endswith("!") else x for k, x in wanted.items()}


def mapping(
    files: list[str],
    columns: Words,
    constants: Words,
    where: Words,
    sheets: Words,
) -> dict[str, Any]:
    """Return `--column`, `--set`, `--where` and `--sheet` as the readers take them.

    A comma in `--set` separates the values of several tables. With one table it stays in the value.
    """
    several = max(len(files), len(sheets or ())) > 1 or (
        "*" in files[0] and not Path(files[0]).exists()
    )
    return dict(
        columns=dict(pairs(columns, "--column")),
        constants={
            k: x.split(",") if several and "," in x else x for k, x in pairs(constants, "--set")
        },
        where=_choices(where),
        sheet=sheets,
    )


def read(
    files: list[str],
    columns: Words,
    constants: Words,
    where: Words,
    by: Words,
    sem: float | None,
    sheet: Words,
    decimal: str | None,
    parameters: Collection[str] = (),
) -> "pj.Measurements":
    """Read one data set from the words of a command line."""
    from plasticity_jax.fitting.fit import as_measurements

    return as_measurements(
        files if len(files) > 1 else files[0],
        parameters,
        **mapping(files, columns, constants, where, sheet),
        by=by or (),
        sem=sem,
        decimal=decimal,
    )
