"""Made-up files in layouts that real loggers and services write, each with its right result."""

import json
import re
from pathlib import Path

import pytest

from ehrx_gym.traces import TraceWarning, read_trace

FOLDER = Path(__file__).with_name("cases")
CASES = json.loads((FOLDER / "cases.json").read_text())
FORMATS = {"sun.h5": "HDF5", "fixed_width.tm2": "fixed-width"}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("case", CASES, ids=lambda case: f"{case['file']} {' '.join(case['keywords'])}")
def test_each_case_gives_its_result_and_no_other_warning(case):
    path, keywords = FOLDER / case["file"], case["keywords"]
    if "refuses" in case:
        with pytest.raises(ValueError, match=f"{FORMATS[case['file']]}.*fit_harvest takes any array"):
            read_trace(path, **keywords)
    elif "warns" in case:
        with pytest.warns(TraceWarning, match=re.search(r"\w+=", case["warns"])[0]) as caught:
            read_trace(path, **keywords)
        assert len(caught) == 1 and caught[0].filename == __file__
    else:
        values = read_trace(path, **keywords)
        found = {"values": values.tolist(), "mean": values.mean(), "mean_square": (values**2).mean()}
        [key] = found.keys() & case.keys()
        assert found[key] == pytest.approx(case[key], abs=1e-6)
