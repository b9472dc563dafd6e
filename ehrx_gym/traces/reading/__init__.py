"""The stages of reading a trace, which `traces.reader` runs in turn.

1. `container`: a file becomes lines of text. `text` decodes them, `documents` writes them for sheets and
   trees of values, and `isolated` opens workbooks and MATLAB files.
2. `table`: the lines become rows and cells, through `separators`, `layout` and `sections`.
3. `columns`: one column is chosen, among the names that `headers` finds.
4. `timeline`: the rows get their place in time, from the `stamps` of the columns that `clocks` picks.
   `packed` reads stamps such as 203105170600, and `series` notices rows that belong to several sensors.
5. `readings`: the numbers of the `cells` become readings, with what is missing or negative dealt with,
   and `steps` gives one for each step of time.

A stage raises ValueError for what it cannot read, and returns a warning as text. pandas loads on first use.
"""
