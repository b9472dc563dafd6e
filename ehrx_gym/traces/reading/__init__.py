"""The stages of reading a trace, which `traces.reader` runs in turn.

container   a file's bytes, and with `text` its lines
table       the rows and their cells, found by `separators`, `layout` and `sections`
columns     the column that is meant, among the names that `headers` finds
readings    the numbers of `cells`, with what is missing or negative dealt with
"""
