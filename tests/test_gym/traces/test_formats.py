import bz2
import gzip
import io
import json
import lzma
import subprocess
import sys
import tracemalloc
import warnings
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from scipy.io import savemat

from ehrx_gym.traces import TraceWarning, inspect_trace, read_trace
from ehrx_gym.traces.reading import container

pytestmark = pytest.mark.filterwarnings("error")

CASES = Path(__file__).with_name("cases")
VALUES = np.random.default_rng(0).uniform(1, 900, 60).round(3)
WHOLE = pd.DataFrame({"time": pd.date_range("2031-05-17", periods=60, freq="h"), "ghi": VALUES, "temp": 20.5})


def written(writer):
    buffer = io.BytesIO()
    writer(buffer)
    return buffer.getvalue()


def zipped(members):
    def writer(buffer):
        with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
            for name, content in members.items():
                archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)

    return written(writer)


def workbook(**sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    return written(book.save)


def rows_of(frame):
    return [list(frame), *frame.itertuples(index=False)]


def csv(frame):
    return frame.to_csv(index=False).encode()


def numeric(frame):
    return {
        "time": (frame["time"] - pd.Timestamp(0)).dt.total_seconds().to_numpy(),
        "ghi": frame["ghi"].to_numpy(),
    }


def epw(frame):
    rows = (
        f"{t:%Y,%m,%d},{t.hour + 1},60,?9,{'1,' * 7}{ghi}{',0' * 21}\n" for t, ghi, _ in rows_of(frame)[1:]
    )
    return "".join([*(CASES / "weather.epw").read_text().splitlines(keepends=True)[:8], *rows])


FORMATS = {
    "gzip": lambda frame: gzip.compress(csv(frame), mtime=0),
    "bzip2": lambda frame: bz2.compress(csv(frame)),
    "xz": lambda frame: lzma.compress(csv(frame), preset=0),
    "zip": lambda frame: zipped(
        {
            "README": "ghi: light at 2 m\n" * 99,
            "a.pdf": "%PDF-1",
            "d/sun.csv": csv(frame),
            "d/._sun.csv": "\0",
        }
    ),
    "xlsx": lambda frame: workbook(notes=[["ghi", "light"]], data=[["Roof, east"], [], *rows_of(frame)]),
    "xlsx in a zip": lambda frame: zipped({"sun.xlsx": workbook(data=rows_of(frame))}),
    "records": lambda frame: frame.to_json(orient="records", date_format="iso", indent=1),
    "lines": lambda frame: frame.to_json(orient="records", date_format="iso", lines=True),
    "split": lambda frame: frame.set_index("time").to_json(orient="split", date_format="iso"),
    "table": lambda frame: frame.to_json(orient="table", date_format="iso"),
    "columns": lambda frame: frame.reset_index(drop=True).to_json(date_format="iso"),
    "lists": lambda frame: json.dumps({"units": {"ghi": "W"}, "hourly": frame.to_dict("list")}, default=str),
    "keyed by time": lambda frame: json.dumps(
        {"ghi": {f"{t:%Y%m%d%H}": v for t, v, _ in rows_of(frame)[1:]}}
    ),
    "rows keyed by time": lambda frame: json.dumps({str(t): {"ghi": v} for t, v, _ in rows_of(frame)[1:]}),
    "nested": lambda frame: json.dumps(
        [{"at": str(t), "data": {"ghi": v}} for t, v, _ in rows_of(frame)[1:]]
    ),
    "commented": lambda frame: "// roof\n" + frame.to_json(orient="records", date_format="iso"),
    "rows": lambda frame: json.dumps(rows_of(frame), default=str),
    "matlab": lambda frame: written(lambda file: savemat(file, numeric(frame) | {"site": "roof", "fs": 2})),
    "matlab struct": lambda frame: written(
        lambda file: savemat(file, {"log": numeric(frame)}, do_compression=True)
    ),
    "epw": epw,
}


@pytest.mark.parametrize("name", FORMATS)
def test_a_series_reads_back_from_every_format_with_rows_left_out_repeated_and_reversed(name, write):
    kept = np.random.default_rng(len(name)).random(60) > 0.2
    kept[[0, -1]] = True
    frame = pd.concat([WHOLE[kept][:30], WHOLE[kept][25:]])[::-1]
    trace = inspect_trace(write(FORMATS[name](frame)), "GHI", "zero")
    assert (trace.values.tolist(), trace.step, trace.reversed) == ((VALUES * kept).tolist(), 3600, True)


def test_an_old_workbook_is_read():
    trace = inspect_trace(CASES / "sun.xls", "ghi")
    assert (trace.values.tolist(), trace.step) == (read_trace(CASES / "sun.xlsx", "ghi").tolist(), 3600)


@pytest.mark.slow
def test_lists_and_matrices_need_no_names(write):
    assert read_trace(write("[null, 1.5, 3, 2, NaN]"), missing="zero").tolist() == [0, 1.5, 3, 2, 0]
    assert read_trace(write('[{"ok": true}, {"ok": false}]')).tolist() == [1, 0]
    for matrix in (np.array([VALUES * 2, VALUES]), np.array([VALUES * 2, VALUES]).T):
        assert read_trace(write(written(lambda file, m=matrix: savemat(file, {"x": m}))), 1) == pytest.approx(
            VALUES
        )


@pytest.mark.parametrize(
    "content", ['{"site": 7}\np\n4\n2\n3\n', "[log]\np\n4\n2\n3\n", "[a] 4\n[b] 2\n[c] 3\n"]
)
def test_text_that_only_begins_like_json_is_text(content, write):
    assert read_trace(write(content)).tolist() == [4, 2, 3]


@pytest.mark.parametrize(
    "content",
    [
        workbook(may=rows_of(WHOLE[:40]), june=rows_of(WHOLE[40:])),
        zipped({"may": csv(WHOLE[:40]), "june": csv(WHOLE[40:])}),
        json.dumps({"may": {"ghi": list(VALUES[:40])}, "june": {"ghi": list(VALUES[40:])}}),
    ],
    ids=["sheets", "members", "tables"],
)
def test_a_column_in_several_parts_is_a_doubt_that_where_settles(content, write):
    with pytest.warns(TraceWarning, match="'may' was read.*also in 'june'.*where="):
        assert read_trace(write(content), "ghi").tolist() == VALUES[:40].tolist()
    assert read_trace(write(content), "ghi", where={"part": "june"}).tolist() == VALUES[40:].tolist()
    with pytest.raises(ValueError, match="no part 'july'; choose from .*'june'"):
        read_trace(write(content), "ghi", where={"part": "july"})


@pytest.mark.parametrize(
    ("content", "name"),
    [
        (written(lambda file: np.save(file, VALUES)), "NumPy"),
        (b"PAR1\x15\x04", "Parquet"),
        (b"CDF\x01\0\0", "NetCDF"),
        (b"MATLAB 7.3 MAT-file", "MATLAB 7.3"),
        (gzip.compress(b"\x89HDF\r\n"), "HDF5"),
        (VALUES.tobytes(), "binary"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_other_formats_are_named(content, name, write):
    with pytest.raises(ValueError, match=f"{name}.*fit_harvest takes any array"):
        read_trace(write(content))


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lambda data: zipped({"a": data})])
def test_the_size_limit_holds_after_unpacking_and_before_storing(pack, write, monkeypatch):
    monkeypatch.setattr(container, "MAX_BYTES", 8 << 20)
    path = write(pack(bytes(9 << 20)))
    tracemalloc.start()
    with pytest.raises(ValueError, match="when unpacked.*limit"):
        read_trace(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 6 << 20


@pytest.mark.skipif(sys.platform != "linux", reason="other systems put no cap on the parser's memory")
def test_a_sheet_with_cells_in_opposite_corners_is_refused_without_a_crash(write):
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["XFD1048576"] = 1
    with pytest.raises(ValueError, match="oversized workbook"):
        read_trace(write(written(book.save)))


def damaged(data, rng):
    data, at = bytearray(data), int(rng.integers(len(data)))
    match rng.integers(4):
        case 0:
            del data[at:]
        case 1:
            del data[at : at + rng.integers(1, 40)]
        case 2:
            data[at:at] = rng.choice([b"9" * 30, b'"', b"\n", b"e400", b"[", b",", b"-", b":"])
        case _:
            for place in rng.integers(len(data), size=rng.integers(1, 6)):
                data[place] = rng.integers(256)
    return bytes(data)


@pytest.mark.timeout(120)
@pytest.mark.parametrize(
    "path", sorted(set(CASES.iterdir()) - {CASES / "cases.json"}), ids=lambda path: path.name
)
def test_damaged_bytes_give_readings_or_a_value_error_in_little_memory(path, write):
    rng = np.random.default_rng(list(path.name.encode()))
    tracemalloc.start()
    for _ in range(3 if path.suffix in (".mat", ".xls", ".xlsx") else 12):
        column, missing = rng.choice([None, 1, "ghi"]), str(rng.choice(["raise", "hold"]))
        with warnings.catch_warnings(action="ignore", category=TraceWarning):
            try:
                values = read_trace(write(damaged(path.read_bytes(), rng)), column, missing)
            except ValueError as error:
                assert str(error).startswith("cannot read") and ";" in str(error)
            else:
                assert np.isfinite(values).all() and values.min() >= 0
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 100 << 20


def test_the_libraries_load_only_when_a_trace_is_read():
    code = "import sys, ehrx_gym.traces; assert not {'pandas', 'python_calamine'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
