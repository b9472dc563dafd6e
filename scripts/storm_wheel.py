"""Print "stormpy", for `make test` to install, where that package has a wheel."""

import sys
from collections.abc import Iterable

from packaging.tags import Tag, sys_tags

VERSION = "2.0.0"  # the release whose wheels these are
ABIS = {"cp311", "cp312", "cp313", "cp314", "cp314t", "cp315", "cp315t"}
PLATFORMS = {"manylinux_2_34_x86_64", "manylinux_2_34_aarch64", "macosx_15_0_x86_64", "macosx_15_0_arm64"}


def has_wheel(accepted: Iterable[Tag]) -> bool:
    """Whether an interpreter that accepts these tags can install one of the wheels."""
    return any(tag.abi in ABIS and tag.platform in PLATFORMS for tag in accepted)


if __name__ == "__main__":
    if has_wheel(sys_tags()):
        print("stormpy")
    else:
        print(
            f"stormpy {VERSION} has no wheel for this platform, so Storm's tests are skipped", file=sys.stderr
        )
