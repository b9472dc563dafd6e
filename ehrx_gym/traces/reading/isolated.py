"""Workbooks and MATLAB files as plain values, read in a process of their own.

Their parsers are native code, which a damaged file can crash, or lead to ask for terabytes: two cells in
opposite corners of a sheet are enough. This file is that process's script, which needs nothing of ours.
"""

import contextlib
import io
import json
import os
import subprocess
import sys
from typing import Any


def load(kind: str, data: bytes) -> Any:
    """The rows of each sheet of a "workbook", or the variables of a "MATLAB file". Numbers are text."""
    from ehrx_gym.traces.reading.text import WAY_ROUND

    settings = {"PYTHONPATH": os.pathsep.join(map(str, sys.path)), "OPENBLAS_NUM_THREADS": "1"}
    try:
        child = subprocess.run(
            [sys.executable, "-P", __file__, kind],
            input=data,
            capture_output=True,
            env=os.environ | settings,
            timeout=60 + len(data) / 100_000,
        )
        if child.returncode == 0:
            return json.loads(child.stdout.splitlines()[-1], parse_float=_short, parse_int=str)
        cause = child.stderr.decode(errors="replace").strip().splitlines()[-1:] * (child.returncode == 1)
    except subprocess.TimeoutExpired:
        cause = ["reading it took too long"]
    raise ValueError(
        f"it is a damaged, locked or oversized {kind} ({''.join(cause)[:200] or 'its parser gave up'}); "
        f"save the readings as CSV, or {WAY_ROUND}"
    )


def _short(number: str) -> str:
    return number.removesuffix(".0")


def _sheets(file: io.BytesIO) -> Any:
    from python_calamine import CalamineWorkbook, SheetTypeEnum

    book = CalamineWorkbook.from_filelike(file)
    names = [sheet.name for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
    return {name: book.get_sheet_by_name(name).to_python(skip_empty_area=False) for name in names}


def _variables(file: io.BytesIO) -> Any:
    from scipy.io import loadmat

    return {name: value for name, value in loadmat(file, simplify_cells=True).items() if name[:2] != "__"}


def _plain(value: Any) -> Any:
    """What JSON has no type for: arrays, whose longer side is time, and dates."""
    if hasattr(value, "total_seconds"):  # a sheet's 24:00, or an elapsed time
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:02.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
    if not hasattr(value, "tolist"):
        return str(value)
    if value.ndim > 2 or value.dtype.kind in "cV":  # neither cubes, complex numbers nor objects are readings
        return None
    return (value.T if value.ndim == 2 and value.shape[0] < value.shape[1] else value).tolist()


def _main(kind: str) -> None:
    data = sys.stdin.buffer.read()
    with contextlib.suppress(ImportError, OSError, ValueError):  # not every system has these limits
        import resource

        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        resource.setrlimit(resource.RLIMIT_AS, (min((1 << 30) + 200 * len(data), 8 << 30),) * 2)
    reader = _sheets if kind == "workbook" else _variables
    print("\n" + json.dumps(reader(io.BytesIO(data)), default=_plain))


if __name__ == "__main__":
    _main(sys.argv[1])
