"""The command that installs an optional part of ehrx-gym."""

from importlib import metadata
from pathlib import Path


def install_hint(*extras: str) -> str:
    """A pip command for `extras`, however ehrx-gym itself was installed.

    It names the extras' own packages. "ehrx-gym[train]" would send pip to an index that may not have
    the project, and ".[train]" needs a checkout.
    """
    try:
        requirements = metadata.requires("ehrx-gym") or []
    except metadata.PackageNotFoundError:  # a checkout on the path
        return f'pip install -e "{Path(__file__).parents[2]}[{",".join(extras)}]"'
    markers = {f'extra == "{extra}"' for extra in extras}
    parts = [requirement.partition(";") for requirement in requirements]
    packages = dict.fromkeys(package.strip() for package, _, marker in parts if marker.strip() in markers)
    return "pip install " + " ".join(f'"{package}"' for package in packages)
