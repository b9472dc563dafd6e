import gc
import json
import os
from typing import NamedTuple

import pytest
from numpy._core._multiarray_umath import __cpu_features__

os.environ.setdefault("OMP_NUM_THREADS", "1")  # the tests already run in parallel
if __cpu_features__.get("AVX2"):  # the shipped scores were made with it, and AVX-512 rounds differently
    os.environ.update(ATEN_CPU_CAPABILITY="avx2", MKL_ENABLE_INSTRUCTIONS="AVX2", ONEDNN_MAX_CPU_ISA="AVX2")
os.environ["SDL_VIDEODRIVER"] = "dummy"
gc.set_threshold(50_000)  # at the default, a tenth of the time goes to looking through the libraries' objects


def pytest_addoption(parser):
    parser.addoption("--quick", action="store_true", help="run one case of each test that is not marked slow")


def pytest_collection_modifyitems(config, items):
    if config.getoption("quick"):
        first = {}
        for item in items:
            if not item.get_closest_marker("slow"):
                first.setdefault(item.function, item)
        kept = set(first.values())
        config.hook.pytest_deselected(items=[item for item in items if item not in kept])
        items[:] = first.values()


def pytest_collection_finish():
    gc.freeze()


@pytest.fixture(autouse=True, scope="module")
def frozen_imports():
    """Many libraries load only when a test needs them, and later collections can skip those too."""
    yield
    gc.collect()
    gc.freeze()


class Finished(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def json(self):
        assert self.status == 0, self.err
        return json.loads(self.out)

    @property
    def error(self):
        """The one line of a refusal."""
        assert self.status != 0 and not self.out
        [line] = self.err.splitlines()
        assert line.startswith("error: ")
        return line


@pytest.fixture
def ehrx(capsys, tmp_path, monkeypatch):
    """Runs the command in this process, in an empty folder."""
    from ehrx_baselines.cli import main

    monkeypatch.chdir(tmp_path)

    def run(words, *more):
        capsys.readouterr()
        with pytest.raises(SystemExit) as stop:
            main([*words.split(), *map(str, more)])
        return Finished(stop.value.code, *capsys.readouterr())

    return run


@pytest.fixture(autouse=True, scope="session")
def no_datasets_at_home(tmp_path_factory):
    os.environ["MINARI_DATASETS_PATH"] = str(tmp_path_factory.mktemp("minari"))


@pytest.fixture
def undrawn(monkeypatch):
    """Figures are built, but not rasterised, which is the slow part."""
    from ehrx_baselines.plots import style

    monkeypatch.setattr(style, "encoded", lambda *_, **__: b"")
