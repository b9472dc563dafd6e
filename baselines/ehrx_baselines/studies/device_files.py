"""Device files, and the record of a device that heads the link file which `ehrx device` writes.

The record is one comment of JSON in SI units, so the link file stays an ordinary one, cannot be parted from
its quantum and its trace, and can stand in for the device file.
"""

import json
import re
import tomllib
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from ehrx_baselines import units
from ehrx_baselines.studies.device import COSTS, Device, Light
from ehrx_gym import Link, MarkovHarvest
from ehrx_gym.base import checks, files

_FORMAT, _VERSION, _RECORD_VERSION = "ehrx-device", 1, 2
_REQUIRED = {"slot": "s", "sample": "J", "decode": "J", "feedback": "J", "capacitor": "F", "voltage": "V"}
_UNITS = _REQUIRED | {"sleep": "W", "harvest": "W", "harvester": "W", "quantum": "J"}
_RECORD = re.compile(r"^\s*#\s*device = (\{.*ehrx-device.*)$", re.MULTILINE)


def load(path: Path, any_capacitor: bool = False) -> Device:
    """The device in a device file, which needs none with `any_capacitor`, or in a link from `ehrx device`."""
    if device := recorded(path):
        return device
    text = files.read_text(path)
    if b"\xb5" in path.read_bytes() and "\ufffd" in text:  # µ, in the Western code pages
        text = path.read_text("cp1252", "replace")
    try:
        return _from_document(
            ({"capacitor": "1 F"} if any_capacitor else {}) | files.lower_keys(tomllib.loads(text))
        )
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise ValueError(
            f'{path} is not a TOML device file: {error}; each line is like slot = "100 ms"'
        ) from None
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def for_link(path: Path, link: Link) -> Device:
    """The device of `link`, with the quantum and the regimes' edges that the link was made with.

    A device file knows no trace, so its link file is looked for beside it and in the working folder.
    """
    given = load(path)
    fitted = given.harvester is not None and isinstance(link.harvest, MarkovHarvest)
    for device in (given, *([] if recorded(path) else _records_of(given, path))):
        if not device.mismatch(link) and (device.light or not fitted):
            return device
    if fault := given.mismatch(link):
        raise ValueError(
            f"the policy is not for the device in {path}: {fault}; make its link with ehrx device "
            "(--capacitor sets another size), solve that, and give the link file as --device"
        )
    raise ValueError(
        f"{path} does not say at which readings the regimes begin; give the link file that "
        "ehrx device --trace wrote as --device"
    )


def heading(device: Device) -> str:
    """The comments that go above the device's link. As JSON, no name can break out of them."""
    record = {"format": _FORMAT, "version": _RECORD_VERSION if device.light else 1}
    record |= asdict(replace(device, fixed_quantum=device.quantum))
    return (
        f"# A device with a capacitor of {units.written(device.capacitor, 'F')}, in quanta of "
        f"{units.written(device.quantum, 'J')}. Keep the next line: ehrx reads it.\n"
        f"# device = {json.dumps(record)}\n\n"
    )


def recorded(path: Path) -> Device | None:
    """The device that a link file records, if it does."""
    if not (found := _RECORD.search(files.read_text(path))):
        return None
    try:
        record = json.loads(found[1])
        files.check_format(record, _FORMAT, _RECORD_VERSION)
        values = {key: value for key, value in record.items() if key not in ("format", "version")}
        if light := values.pop("light"):
            edges = tuple(checks.number("an edge", edge) for edge in light["edges"])
            light = Light(**light | {"edges": edges, "reading": dict(light["reading"])})
            if not isinstance(light.name, str | None) or not isinstance(light.step, int | float | None):
                raise ValueError("its trace's name or step is not valid")
        voltage = tuple(checks.number("voltage", volts) for volts in values.pop("voltage"))
        numbers: Any = {key: checks.number(key, each) for key, each in values.items() if each is not None}
        return _checked(Device(**numbers | {"voltage": voltage, "light": light}))
    except (ValueError, TypeError, KeyError, RecursionError) as error:
        raise ValueError(
            f"cannot read the device that {path} records ({error}); make the link again with ehrx device"
        ) from None


def is_datasheet(path: Path) -> bool:
    """Whether a file is meant as a device file, whatever its faults."""
    with suppress(OSError, ValueError, RecursionError):
        document = files.lower_keys(tomllib.loads(files.read_text(path)))
        return document.get("format", _FORMAT) == _FORMAT and not {"slot", "capacitor"}.isdisjoint(document)
    return False


def with_capacitor(device: Device, text: str) -> Device:
    """`device` with another capacitor, such as "1 mF"."""
    return _checked(replace(device, capacitor=units.read("--capacitor", text, "F")))


def _records_of(device: Device, path: Path) -> Iterator[Device]:
    for neighbour in sorted({*path.parent.glob("*.toml"), *Path().glob("*.toml")}):
        with suppress(OSError, ValueError):
            other = recorded(neighbour) if neighbour.is_file() else None
            if other and replace(other, fixed_quantum=device.fixed_quantum, light=None) == device:
                yield other


def _from_document(document: dict[str, Any]) -> Device:
    if document.get("format") == "ehrx-link":
        raise ValueError("this link file records no device; give a device file, or a link from ehrx device")
    files.check_format({"format": _FORMAT, "version": _VERSION} | document, _FORMAT, _VERSION)
    given = {key: value for key, value in document.items() if key not in ("format", "version")}
    checks.known_names("quantity", given, _UNITS)
    if absent := [name for name in _REQUIRED if name not in given]:
        raise ValueError(f'it lacks {", ".join(absent)}; add a line for each, as in decode = "20 uJ"')
    ends = given.pop("voltage")
    values: Any = {name: units.read(name, text, _UNITS[name]) for name, text in given.items()}
    voltage = tuple(units.read("voltage", end, "V") for end in ends) if isinstance(ends, list) else ()
    values |= {"voltage": voltage, "fixed_quantum": values.pop("quantum", None)}
    return _checked(Device(**values))


def _checked(device: Device) -> Device:
    if len(device.voltage) != 2 or device.voltage[0] >= device.voltage[1]:
        raise ValueError('voltage must be the lowest and then the highest, as in ["2.0 V", "3.3 V"]')
    for name in ("slot", "capacitor", "harvester", "fixed_quantum"):
        if getattr(device, name) == 0:
            raise ValueError(f"{name.removeprefix('fixed_')} must be above 0")
    if not any(getattr(device, name) for name in COSTS):
        raise ValueError("sample, decode and feedback are all 0; at least one must cost energy")
    if device.harvest is None and device.harvester is None:
        raise ValueError(
            'it lacks a harvest; add harvest = "46 uW", or for --trace the power for each unit of a reading, '
            'as in harvester = "0.23 uW"'
        )
    return device
