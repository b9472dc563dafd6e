import pickle

import numpy as np
import pytest

from ehrx_gym.traces import Trace, TraceWarning, inspect_trace, read_trace
from ehrx_gym.traces.reading import container

pytestmark = pytest.mark.filterwarnings("error")

VALUES = [0.0, 1.5, 250.25, 1200.75, 3.0, 0.5]
TIMES = [f"2024-05-01 1{hour}:00" for hour in range(6)]


def table(row="{t},{v},20.5", top="time,Power (W),temp\n", bottom="", comma=False):
    cells = [str(value).replace(".", "," if comma else ".") for value in VALUES]
    rows = [row.format(t=t, v=v, n=n + 1) for n, (t, v) in enumerate(zip(TIMES, cells, strict=True))]
    return top + "\n".join(rows) + "\n" + bottom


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
        (table(), None, r"1 'Power \(W\)', 2 'temp'"),
        (table(), "powr (W)", r"did you mean 1 'Power \(W\)'"),
        (table(), 0, "holds date or time"),
        (table(), 7, "does not exist"),
        (table(top="time,GHI mean,GHI flag\n"), "ghi", r"ambiguous.*1 'GHI mean', 2 'GHI flag'"),
        (table(top="time,p,p\n"), "p", "ambiguous"),
        (table(top=""), "power", "no header"),
        (table().replace("1200.75", "1,200.75"), 1, "line 5 has 4 fields"),
        (table().replace("250.25", "250 W"), 1, "line 4: '250 W' is not a number"),
        (table().replace(TIMES[2], "Subtotal"), 1, "line 4 is not a row"),
        (table("{t};{v}", "").replace("1.5", "1,5"), 1, "does not fit the column's decimal mark"),
        ("12,5\n3,7\n14,2\n", None, "decimal comma"),
        ("# millis adc\n0,512\n1000,498\n2000,730\n", None, "decimal comma"),
        ("Leistung, W\n0,75\n1,25\n0,5\n", 0, "decimal comma"),
        ("Zeit\tLux\n10:00\t950\n11:00\t1.200\n", "lux", "group thousands"),
        ("t,ghi\n1,10\n2,20\nWARNING,battery low\n3,30\n4,40\n5,50\n", "ghi", "line 4 .*two tables"),
        ("t,ghi\n1,10\n2,20\nWARNING,battery low\n3,30\n4,40\n5,50\n", 1, "line 4 .*two tables"),
        ("ghi\ttemp\n1\t100\t20\n2\t200\t21\n", "ghi", "no header lines up"),
        ("power,temp\n1.0,21\n1.1,20\n1.2,22\n1.3,21\n1.4,20\n", None, "several columns fit"),
        ("t;p\n1;1,200\n2;987\n", "p", "group thousands"),
        ("t,a\n" + "1,2\n" * 50 + "t,b\n" + "1,3\n" * 50, 1, "two tables"),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_what_cannot_be_read_safely_is_explained(content, column, message, write):
    with pytest.raises(ValueError, match=f"cannot read .*trace.csv: .*{message}"):
        read_trace(write(content), column)


@pytest.mark.parametrize(
    ("content", "column", "values"),
    [
        ("\ufefft,ghi\n1,10\n2,20\n\ufeffT,GHI\n3,30\n", "ghi", [10, 20, 30]),
        ("Roof,part 1\nt,ghi\n1,10\n2,20\nRoof,part 2\nt,ghi\n3,30\n", 1, [10, 20, 30]),
        ("ghi,dni\n,\n10,20\n,\n30,40\n,\n", "ghi", [0, 10, 0, 30, 0]),
        ("ghi,dni\nNA,NA\n10,20\n30,40\nNA,NA\n", "ghi", [0, 10, 30, 0]),
        ("GHI\n\n\n10\n20\n\n", None, [0, 0, 10, 20, 0]),
        ("a,b\nOVL,1\n2,3\n4,5\n", "a", [0, 2, 4]),
        ('"hour" "ghi"\n"1" 6 100\n"2" 7 200\n"3" 8 300\n', "ghi", [100, 200, 300]),
        ("station,ghi\nRoof,10\nRoof,20\nTotal,30\n", "ghi", [10, 20]),
        ("n,ghi\n1,0\n2,0\n3,0\n4,40.5\n", "ghi", [0, 0, 0, 40.5]),
        ("Logger v2.1\nt;p\n1;6,5\n2;7,5\n(c) 2024 agency\n(c) 2024 partner\n", 1, [6.5, 7.5]),
        ("t p\n1 6.5\n2 7.5\n3 8.5\nEnd of data\n(c) 2024 agency\n", "p", [6.5, 7.5, 8.5]),
        ("0\n0.0\n5.5\n", None, [0, 5.5]),
        ("date time temp ghi\n1/6/23 9:00 AM 21.5 100\n1/6/23 1:00 PM 22.5 90\n", "ghi", [100, 90]),
        ("date time ghi\n1/6/23 9:00 100 7\n1/6/23 10:00 90 7\n", "ghi", [100, 90]),
        ("time,ghi\n2023-06-01 10:00,5\n2023-06-01 11:00,7\n\n2023-06-04\n", None, [5, 7]),
        ("0,1\n5.5,7.5\n6.5,8.5\n", 1, [7.5, 8.5]),
        ("time,temp,ghi\n04:00,11.0\n05:00,11.5\n06:00,12.0\n07:00,13.0,80\n", "ghi", [0, 0, 0, 80]),
        ("hour temp ghi\n4 11.0\n5 11.5\n6 12.0\n7 13.0 80\n", "ghi", [0, 0, 0, 80]),
        ("Model,MSO54\nRecord Length,2\nTIME,CH1\n0.001,1.5\n0.002,1.6\n", None, [1.5, 1.6]),
        ("time temp ghi\n2023-06-01 10:00 UTC 21.5 100\n2023-06-01 11:00 UTC 22.5 90\n", "ghi", [100, 90]),
        ("month,year\n11,2018\n12,2007\nt,ghi\n1,10\n2,20\n3,30\n", 1, [10, 20, 30]),
    ],
    ids=lambda value: "",
)
def test_no_row_is_lost_or_invented(content, column, values, write):
    assert read_trace(write(content), column, "zero").tolist() == values


def test_a_count_in_thousands_is_a_column_of_its_own(write):
    path = write("Light log\n" + "".join(f"{n}000,{n + 500}\n" for n in range(1, 30)))
    with pytest.warns(TraceWarning, match="column 0 rises like a clock"):
        assert read_trace(path).tolist() == list(range(501, 530))


def test_the_decimal_mark_settles_ambiguous_files(write):
    assert read_trace(write("12,5\n3,7\n"), decimal=",").tolist() == [12.5, 3.7]
    assert read_trace(write("12,5\n3,7\n"), 0, decimal=".").tolist() == [12, 3]
    assert read_trace(write("t;p\n1;1,200\n2;987\n"), "p", decimal=".").tolist() == [1200, 987]


@pytest.mark.parametrize(
    ("top", "name"),
    [
        ('7231,"Roof",NC\ntime,Power,temp\n', "Roof"),
        ("Site,Roof\ntime,Power,temp\n", "Roof"),
        ("Site,Roof,\ntime,Power,temp\n", "Roof"),
        ("Source,Roof,Elevation\nsurvey,7,273\ntime,Power,temp\n", "Roof"),
        ("Place,Roof,47.1\nHeight,12,\n", "12"),
    ],
)
def test_metadata_names_no_column(top, name, write):
    with pytest.raises(ValueError, match="no column|no header|does not exist"):
        read_trace(write(table(top=top)), name)


@pytest.mark.parametrize(
    "top", ["time,ghi (W),ghi flag\n", ",ghi,\ntime,mean,most\n", "time,ghi,temp\n,2,10\nUTC,W,C\n"]
)
def test_a_name_is_found_without_its_unit_and_on_any_line_of_the_header(top, write):
    assert read_trace(write(table(top=top)), "ghi").tolist() == VALUES


def test_numbers_can_be_names_and_an_odd_first_row_is_still_a_row(write):
    assert read_trace(write(table(top="time,101,102\n")), "101").tolist() == VALUES
    assert read_trace(write("ghi,101\n4,100\n2,101\n3,102\n"), "ghi").tolist() == [4, 2, 3]
    rows = "".join(f"{n},{5 + n % 2},7\n" for n in range(1, 9))
    assert read_trace(write("0,1023,900\n" + rows), 1)[0] == 1023


def test_a_trace_pickled_with_only_its_first_fields_opens_whole():
    stored = object.__new__(Trace)
    vars(stored).update(
        values=np.ones(2), column=1, name="p", first_line=2, last_line=3, clipped=0, missing=0
    )
    trace = pickle.loads(pickle.dumps(stored))
    assert type(trace).__module__ == "ehrx_gym.traces.reader" and trace.filled is None
    assert repr(trace) == repr(Trace(np.ones(2), 1, "p", 2, 3, 0, 0))


def test_an_oversized_file_is_refused_unread(write):
    path = write("1\n")
    with path.open("r+b") as file:
        file.truncate(container.MAX_BYTES + 1)
    with pytest.raises(ValueError, match="1,073,741,825 bytes and the limit"):
        read_trace(path)
