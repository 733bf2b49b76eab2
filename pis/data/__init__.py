"""Reading users' files. `table.read_table` takes a file through these stages:

1. `formats` unpacks it (`archives`) and hands it to one of the `readers`, which gives `Columns`. Text and
   workbooks come as `Rows` first, among which `layout` and `headers` find the table, or `wide` finds one
   with `periods` across its header. Cells stay packed (`texts`), and `sources` holds the limits of size.
2. `selection` applies `data.where`, and `reshaping` gives each time a row of its own.
3. `roles` says which columns are observations, index, inputs and errors, often by their `names`. `ordering` puts
   them in the model's order, by the `quantities` that they name.
4. `cells` turns their texts into numbers, and `codes` looks for numbers that stand for "missing".
5. `index` reads a time for each row (with `dates`, `calendars` and `clocks`), and `times` sorts the rows by it.
   `series` looks for several series among them, and `spacing` for the grid that they lie on.
6. `transforms` applies `data.transform`, and `units` records how to undo it.

`grids` steps along that grid: `absences` to insert the rows that a file lacks, and `future` to label a forecast.
"""
