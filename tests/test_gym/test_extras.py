import re
import shlex
import tomllib
from importlib import metadata

import pytest

from ehrx_gym.base.extras import install_hint
from support import ROOT


def names(requirements):
    return sorted(re.match(r"[\w-]+", requirement)[0] for requirement in requirements)


@pytest.mark.parametrize("extras", [["train"], ["dask"], ["render"], ["offline"], ["train", "tensorboard"]])
def test_the_hint_names_the_packages_of_the_extras(extras):
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["optional-dependencies"]
    pip, install, *packages = shlex.split(install_hint(*extras))
    assert (pip, install) == ("pip", "install")
    assert names(packages) == names(package for extra in extras for package in listed[extra])


def test_a_checkout_that_is_not_installed_is_named_itself(monkeypatch):
    def missing(name):
        raise metadata.PackageNotFoundError(name)

    monkeypatch.setattr(metadata, "requires", missing)
    assert install_hint("train", "dask") == f'pip install -e "{ROOT}[train,dask]"'
