"""Read the sheets of an xlsx workbook, as the text that an export to CSV would hold.

`pandas.read_excel` does not serve: it reads 25% as 0.25, and a formula that was never computed as
a blank. Nor does it tell what is hidden.
"""

import io
import re
import zipfile
from typing import TYPE_CHECKING, Any, NamedTuple

from plasticity_jax.io.delimited import Row

if TYPE_CHECKING:
    from openpyxl.cell.read_only import ReadOnlyCell


class Sheet(NamedTuple):
    """The rows of a sheet, and whether the sheet or any of its rows is hidden."""

    rows: list[Row]
    hidden: bool
    hides_rows: bool


def sheets(data: bytes) -> dict[str, Sheet]:
    """Return each sheet by its name."""
    import openpyxl

    found, archive = {}, zipfile.ZipFile(io.BytesIO(data))
    # openpyxl gives a cell's formula or its last result, so the workbook is opened once for each.
    books: list[Any] = [
        openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=computed).worksheets
        for computed in (True, False)
    ]
    for results, formulas in zip(*books, strict=True):
        results.reset_dimensions()  # Some programs record the wrong size.
        formulas.reset_dimensions()
        rows = enumerate(zip(results.rows, formulas.rows, strict=True), start=1)
        # In its fast mode, openpyxl does not tell which rows are hidden.
        xml = archive.read(results._worksheet_path)
        found[results.title] = Sheet(
            [(line, list(map(_text, *row))) for line, row in rows],
            results.sheet_state != "visible",
            bool(re.search(rb'<row [^>]*hidden="(1|true)"[^>/]*><c', xml)),
        )
    return found


def _text(result: "ReadOnlyCell", formula: "ReadOnlyCell") -> str:
    """Write a cell as Excel shows it. A formula that was never computed stays as text."""
    value = result.value
    if value is None:
        never_computed = formula.data_type == "f" and result.data_type == "n"
        return str(formula.value) if never_computed else ""
    if isinstance(value, int | float) and result.data_type == "n" and "%" in result.number_format:
        literal = any(sign in result.number_format for sign in ('"%', '" %', "\\%"))
        return f"{value if literal else 100 * value:.15g}%"
    return str(value)
