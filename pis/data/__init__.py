"""Reading users' files. `table.read_table` takes a file through these stages:

1. `formats` unpacks it (`archives`) and hands it to one of the `readers`, which gives `Columns`. Text and
   workbooks come as `Rows` first, among which `layout` and `headers` find the table.
2. `roles` says which columns are observations, index, inputs and errors, often by their `names`.
3. `cells` turns their texts into numbers, and `codes` looks for numbers that stand for "missing".
4. `index` reads a time for each row (with `dates`, `calendars` and `clocks`), and `times` sorts the rows by it.
5. `transforms` applies `data.transform`.
"""
