"""The stages of reading a trace, which `rows` and `traces.reader` run in turn.

1. `container`: a file becomes lines of text. `text` decodes them, `documents` writes them for sheets and
   trees of values, `pairs` for lines of key=value, and `isolated` opens workbooks and MATLAB files.
2. `table`: the lines become rows and cells, through `separators`, `layout` and `sections`.
3. `columns`: one column is chosen, among the names that `headers` finds.
4. `timeline`: the rows get their order in time, from the `stamps` of the columns that the user has `stated`
   or that `clocks` picks, and `grid` finds their step. `packed` reads stamps such as 203105170600, and
   `series` notices rows that belong to several sensors. A pandas Series enters here.
5. `readings`: the numbers of the `cells` become readings, with what is missing or negative dealt with,
   and `steps` gives one for each step of time.

A stage raises ValueError for what it cannot read, and returns a warning as text. pandas loads on first use.
"""
