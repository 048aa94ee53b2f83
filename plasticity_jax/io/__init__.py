"""Read the spikes, voltages and tables that users bring. The library's own files are in `storage`.

A user's file passes through three steps.

1. `files` opens it. `delimited`, `workbooks` and `variables` each turn one kind of content into a
   `table.Table`: names, and a pandas frame of cells that knows its line numbers.
2. `schema` says what each name means, and in which unit. That meaning is the column's *role*:
   `Δt (s)` has the role `lag_ms`. `mapping` renames columns as the user says.
3. `spikes`, `voltage` or `measurements` builds the result from the columns that it needs.

ABF, NWB and Neo's objects state their own meaning, so `recordings` goes straight to step 3.

An experiment's way to a table that can be fitted has two more. `sweeps` reads a recording, in which
`responses` measures. `courses` reads responses over time, which `ratios` reduces to one for a cell.

All readers keep to one policy, since a misread file gives a wrong result that looks right. What the
user states decides first, and then a column's name. The values themselves are asked only where no
name says anything, or to refuse what cannot be right. What stays in doubt is an error that names
the line and the remedy, and a column that was not used is named in a warning.

Two files are about results: `csv_text` writes CSV, and `runs` lays out a sweep as a list of runs.
"""
