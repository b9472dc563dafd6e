"""What a device's link records about its trace, when another trace is read."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from ehrx_baselines.studies import device_files
from ehrx_baselines.studies.trace_options import LightOptions, read
from support import SAMPLES

pytestmark = pytest.mark.filterwarnings("error")

SUN = np.tile([0.0, 500, 250, 0], 6)
DEVICE = (
    'slot="1 min"\nsample="1 mJ"\ndecode="0 J"\nfeedback="1 mJ"\ncapacitor="50 mF"\nvoltage=["2 V","3 V"]\n'
)


def log(name, step="10min", **columns):
    time = {"time": pd.date_range("2031-06-01", periods=len(SUN), freq=step)} if step else {}
    pd.DataFrame(time | columns).to_csv(name, index=False)
    return Path(name)


@pytest.fixture
def recorded(ehrx):
    def make(flags, path):
        Path("d.toml").write_text(DEVICE + 'harvester="0.1 uW"')
        assert ehrx(f"device d.toml --trace {path} --regimes 2 --out l.toml {flags}").status == 0
        return device_files.load(Path("l.toml"))

    return make


@pytest.mark.parametrize("flags", ["--column 1", "--column GHI", ""])
def test_the_column_is_found_by_its_name_however_it_was_chosen(flags, recorded):
    device = recorded(flags, log("a.csv", ghi=SUN))
    reading = read(log("b.csv", etr=3 * SUN, ghi=2 * SUN), LightOptions(), device)
    assert reading.trace.name == "ghi" and np.array_equal(reading.trace.values, 2 * SUN)
    assert read(Path("b.csv"), LightOptions(column="1"), device).trace.name == "etr"


@pytest.mark.parametrize(
    ("flags", "other"), [("--column 1", "etr"), ("", "lux"), ("--column ghi", "ghi (kW/m2)")]
)
def test_a_column_of_another_name_or_unit_is_warned_of(flags, other, recorded):
    device = recorded(flags, log("a.csv", **{"ghi (W/m2)": SUN}))
    with pytest.warns(UserWarning, match=r"stands in for the column 'ghi \(W/m2\)'"):
        read(log("b.csv", **{other: 2 * SUN}), LightOptions(), device)


@pytest.mark.parametrize("step", ["10min", None])
def test_the_slots_per_reading_give_way_to_another_time_step(step, recorded):
    device = recorded("--slots-per-reading 7", log("a.csv", step, ghi=SUN))
    assert read(log("b.csv", step, ghi=2 * SUN), LightOptions(), device).settings["slots_per_reading"] == 7
    with pytest.warns(UserWarning, match="its own time step sets the slots per reading, in place of 7"):
        assert (
            read(log("c.csv", "1h", ghi=2 * SUN), LightOptions(), device).settings["slots_per_reading"] == 60
        )


def test_a_recorded_layout_that_changes_another_file_is_warned_of(recorded):
    device = recorded("--time none --step 5min", log("a.csv", None, ghi=SUN))
    assert read(log("b.csv", None, ghi=2 * SUN), LightOptions(), device).settings["slots_per_reading"] == 5
    with pytest.warns(UserWarning, match="reads otherwise without the recorded `time` and `step`"):
        read(log("c.csv", "1h", ghi=2 * SUN), LightOptions(), device)


def test_a_record_of_version_1_has_no_name_so_its_number_is_warned_of(recorded):
    recorded("--column 1", log("a.csv", ghi=SUN))
    text = Path("l.toml").read_text()
    Path("l.toml").write_text(
        text.replace(', "name": "ghi", "step": 600.0', "").replace('"version": 2', '"version": 1')
    )
    device = device_files.load(Path("l.toml"))
    assert device.light.name is None and read(Path("a.csv"), LightOptions(), device).trace.name == "ghi"
    with pytest.warns(UserWarning, match="its column 'etr' stands in for the column number 1"):
        read(log("b.csv", etr=3 * SUN, ghi=SUN), LightOptions(), device)


def test_the_stored_sample_of_version_2_opens(tmp_path):
    device = device_files.load(Path(shutil.copy(SAMPLES / "link-of-device-v2.toml", tmp_path)))
    assert (device.light.name, device.light.step, device.light.reading["column"]) == ("ghi", 600, "1")
    assert read(log(tmp_path / "b.csv", etr=SUN, ghi=2 * SUN), LightOptions(), device).trace.name == "ghi"
