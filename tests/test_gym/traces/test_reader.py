import gzip

import numpy as np
import pytest

from ehrx_gym.traces import inspect_trace, read_trace, text

VALUES = [0.0, 1.5, 250.25, 1200.75, 3.0, 0.5]
TIMES = [f"2024-05-01 1{hour}:00" for hour in range(6)]


def table(row="{t},{v},20.5", top="time,Power (W),temp\n", bottom="", comma=False):
    cells = [str(value).replace(".", "," if comma else ".") for value in VALUES]
    rows = [row.format(t=t, v=v, n=n + 1) for n, (t, v) in enumerate(zip(TIMES, cells, strict=True))]
    return top + "\n".join(rows) + "\n" + bottom


@pytest.fixture
def write(tmp_path):
    def to_file(content, encoding="utf-8"):
        (tmp_path / "trace.csv").write_bytes(
            content.encode(encoding) if isinstance(content, str) else content
        )
        return tmp_path / "trace.csv"

    return to_file


LAYOUTS = {
    "plain": (table(), 1),
    "titles": (table(top='Site 7\n7231,"A, B",NC,-5.0\n\ntime,Power (W),temp\n'), 1),
    "padded title": (table(top="Site 7,,\n,,\ntime,Power (W),temp\n", bottom=",,\n,,\n"), 1),
    "unit row": (table(top="time,Power,temp\n,(W),C\n"), 1),
    "logger rows": (
        table(
            '"{t}",{n},{v}', '"TOA5","CR1000","7"\n"TIME","RECORD","Power (W)"\n"TS","RN","W"\n"","","Avg"\n'
        ),
        2,
    ),
    "another table first": (table(top="month,year\n1,2018\n2,2007\ntime,Power (W),temp\n"), 1),
    "footer": (table(bottom="\nTotal,1456.0,\nPower: at 2 m, in W\n(c) 2001-2025\n"), 1),
    "comments": (table(top="# logger 3\n# time,Power (W),temp\n", bottom="# end 12\n"), 1),
    "short header": (table("{t},{v},20.5,7,8", "time,Power (W)\n"), 1),
    "trailing fields": (table("{t},{v},20.5,,,"), 1),
    "row numbers of R": (table('"{n}",{v},20.5', '"Power (W)","temp"\n'), 1),
    "semicolons": (table("{t};{v};20,5", "sep=;\ntime;Power (W);temp\n", comma=True), 1),
    "tabs": (table("{t}\t{v}\t20,5", "time\tPower (W)\ttemp\n", comma=True), 1),
    "bars": (table("{t} | {v} | 20.5", "time | Power (W) | temp\n"), 1),
    "quoted decimal commas": (table('{t},"{v}","20,5"', comma=True), 1),
    "spaces": (table("  {t}   {v} 20.5", "time Power (W) temp\n"), 2),
    "spaces and decimal commas": (table("{n} {v} 20,5", "n Power(W) temp\n", comma=True), 1),
    "one column": (table("{v}", "My logger\nPower (W)\n"), 0),
    "one column of decimal commas": (table("{v}", "Power (W)\n", comma=True), 0),
    "text first": (table("node a,{v}", "id,Power (W)\n"), 1),
    "grouped thousands": (table().replace("1200.75", '"1,200.75"'), 1),
    "grouped with points": (table("{t};{v}", "time;Power (W)\n", comma=True).replace("1200", "1.200"), 1),
    "joined files": (table().replace("2024-05-01 13", "time,Power (W),temp\n2024-05-01 13"), 1),
    "a note over two lines": (table().replace("20.5", '"wiped\nthe dome"', 1), 1),
    "full-width digits": (table().replace("250.25", "２５０．２５"), 1),
    "blank lines": (table().replace("\n", "\n\n"), 1),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts_read_by_name_and_by_number(layout, write):
    content, number = LAYOUTS[layout]
    assert read_trace(write(content), " POWER(w)").tolist() == VALUES
    assert read_trace(write(content), number).tolist() == VALUES


@pytest.mark.parametrize(
    "content",
    [
        table("{v}", ""),
        table("{v},", ""),
        table("{t},{v}", ""),
        table("{n},{v}", "t (s),P\n"),
        table("{n} {v}", " Station\n 37.7 105.9 2317 m version 1\n"),
        table("{v}", "", comma=True).replace("0,0", "0"),
    ],
)
def test_the_column_can_be_left_out_where_one_fits(content, write):
    assert read_trace(write(content)).tolist() == VALUES


@pytest.mark.parametrize(
    ("encoding", "name"),
    [
        *(
            (encoding, "日射量 W/m²")
            for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
        ),
        ("cp1252", "Intensité W/m²"),
        ("cp1251", "Мощность"),
        ("cp932", "全天日射量"),
        ("gbk", "总辐射"),
        ("big5", "全天空日射量"),
        ("cp949", "일사량"),
    ],
)
@pytest.mark.parametrize("ending", ["\r\n", "\r"])
def test_encodings_and_line_ends(encoding, name, ending, write):
    path = write(table(top=f"time,{name},temp\n").replace("\n", ending), encoding)
    assert read_trace(path, name).tolist() == read_trace(path, 1).tolist() == VALUES


def test_small_negative_readings_become_zero_and_are_counted(write):
    trace = inspect_trace(write("ghi\n-1.5\n-0.0\n100\n-2\n"))
    assert trace.values.tolist() == [0, 0, 100, 0] and not np.signbit(trace.values).any()
    assert (trace.clipped, trace.name, trace.first_line, trace.last_line) == (2, "ghi", 2, 5)


@pytest.mark.parametrize(
    "marker", ["", "NaN", "NA", "#N/A", "-9999", "-9999.9", "-7999", "-99999", "9999", "ERR", "inf"]
)
@pytest.mark.parametrize("row", ["{t},{v},20.5", "{t},{v}", "{n},{v}", "{v}"])
def test_missing_readings_stop_the_read_unless_told(marker, row, write):
    header = row.format(t="time", v="p", n="n").replace("20.5", "temp")
    path = write(table(row, header + "\n").replace("250.25", marker).replace("3.0", marker))
    with pytest.raises(ValueError, match="2 of 6 readings are missing, the first on line 4"):
        read_trace(path, "p")
    assert read_trace(path, "p", "zero").tolist() == [0, 1.5, 0, 1200.75, 0, 0.5]
    assert read_trace(path, "p", "hold").tolist() == [0, 1.5, 1.5, 1200.75, 1200.75, 0.5]
    assert read_trace(path, "p", "drop").tolist() == [0, 1.5, 1200.75, 0.5]


def test_blank_lines_around_one_column_are_readings_only_if_it_has_others(write):
    assert read_trace(write("ghi\n\n5\n7\n\n\n")).tolist() == [5, 7]
    assert read_trace(write("ghi\n\n5\n\n7\n\n"), missing="zero").tolist() == [0, 5, 0, 7, 0]
    assert read_trace(write('ghi\n""\n5\n7\n""\n'), missing="zero").tolist() == [0, 5, 7, 0]


def test_blank_nights_at_both_ends_are_rows(write):
    day = ["", "", "", "", "", "5.5", "7.5", "", "", ""]
    path = write("time,ghi\n" + "".join(f"2024-01-01 0{hour}:00,{cell}\n" for hour, cell in enumerate(day)))
    assert inspect_trace(path, missing="zero").missing == 8
    assert read_trace(path, missing="hold").tolist() == [5.5] * 6 + [7.5] * 4


@pytest.mark.parametrize(
    ("content", "column", "message"),
    [
        ("", None, "empty"),
        (" \n\n", None, "empty"),
        ("time,power\n", None, "no column of plain numbers"),
        ("p\n0\n0.0\n", None, "all zero"),
        ("dBm\n-31\n-40\n", None, "all zero or negative"),
        ("p\n5\n-40\n7\n", None, "line 3: -40 is too far below zero"),
        (np.random.default_rng(0).bytes(4000), None, "binary"),
        (gzip.compress(b"1\n2\n"), None, "gzip"),
        (table(), None, r"1 'Power \(W\)', 2 'temp'"),
        (table(), "powr (W)", r"did you mean 1 'Power \(W\)'"),
        (table(), 0, "holds date or time"),
        (table(), 7, "does not exist"),
        (table(top="time,GHI (W),GHI flag\n"), "ghi", r"ambiguous.*1 'GHI \(W\)', 2 'GHI flag'"),
        (table(top="time,p,p\n"), "p", "ambiguous"),
        (table(top=""), "power", "no header"),
        (table().replace("1200.75", "1,200.75"), 1, "line 5 has 4 fields"),
        (table().replace("250.25", "250 W"), 1, "line 4: '250 W' is not a number"),
        (table().replace(TIMES[2], "Subtotal"), 1, "line 4 is not a row"),
        (table("{t};{v}", "").replace("1.5", "1,5"), 1, "does not fit the column's decimal mark"),
        ("12,5\n3,7\n14,2\n", None, "decimal comma"),
        ("t;p\n1;1,200\n2;987\n", "p", "group thousands"),
        ("t,a\n" + "1,2\n" * 50 + "t,b\n" + "1,3\n" * 50, 1, "two tables"),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_what_cannot_be_read_safely_is_explained(content, column, message, write):
    with pytest.raises(ValueError, match=f"cannot read .*trace.csv: .*{message}"):
        read_trace(write(content), column)


def test_the_decimal_mark_settles_ambiguous_files(write):
    assert read_trace(write("12,5\n3,7\n"), decimal=",").tolist() == [12.5, 3.7]
    assert read_trace(write("12,5\n3,7\n"), 0, decimal=".").tolist() == [12, 3]
    assert read_trace(write("t;p\n1;1,200\n2;987\n"), "p", decimal=".").tolist() == [1200, 987]


def test_an_oversized_file_is_refused_unread(write):
    path = write("1\n")
    with path.open("r+b") as file:
        file.truncate(text.MAX_BYTES + 1)
    with pytest.raises(ValueError, match="1,073,741,825 bytes and the limit"):
        read_trace(path)
