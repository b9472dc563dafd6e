"""Making the link file of a device."""

import warnings
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from ehrx_baselines import outputs
from ehrx_baselines.studies import device_files
from ehrx_baselines.studies.device import Device, Light, TooLargeError, digest
from ehrx_baselines.studies.device_remedies import remedies
from ehrx_baselines.studies.link_options import RadioOptions
from ehrx_baselines.studies.trace_options import LightOptions, Reading, read
from ehrx_baselines.units import written
from ehrx_gym import Bernoulli, Link
from ehrx_gym.harvest import Harvest
from ehrx_gym.link import as_toml


@dataclass(frozen=True)
class DeviceLink:
    """A device, its link, the file that holds both, and the trace of its harvest if one was read."""

    device: Device
    link: Link
    file: Path
    reading: Reading | None


def make(
    file: Path,
    radio: RadioOptions,
    capacitor: str | None,
    trace: Path | None,
    options: LightOptions,
    out: Path | None,
) -> DeviceLink:
    """Write the link of the device in `file`, which is a device file or a link file that this wrote."""
    device = device_files.load(file, any_capacitor=capacitor is not None)
    stored = file if device_files.recorded(file) else None
    fields = RadioOptions(stored).stored
    if edited := [name for name, value in device.energies().items() if fields.get(name, value) != value]:
        warnings.warn(
            f"{file} was edited, but its device sets {', '.join(edited)} again; edit the device file",
            stacklevel=1,
        )
    if capacitor is not None:
        device = device_files.with_capacitor(device, capacitor)
    options.require_trace(trace)
    device, harvest, reading = _with_harvest(device, stored, trace, options)
    # With the least of a battery and a harvest, nothing that the device replaces can be refused.
    base = radio.build(stored, battery_capacity=0, harvest=Bernoulli())
    try:
        link = device.link(base, harvest)
    except TooLargeError as error:
        raise TooLargeError(error.problem, error.largest, remedies(device, base, reading)) from None
    target = outputs.prepare_file(out or Path("link.toml"), "link.toml")
    for source in filter(None, (trace, None if stored else file)):
        if target.exists() and target.samefile(source):
            raise ValueError(f"the link would overwrite {source}; choose another --out")
    with suppress(OSError, ValueError):
        if (before := device_files.recorded(target)) and before.quantum != device.quantum:
            warnings.warn(
                f"{target} had a quantum of {written(before.quantum, 'J')}; battery sizes and "
                "policies that were found with it do not carry over",
                stacklevel=1,
            )
    outputs.write(target, device_files.heading(device) + as_toml(link), named=target == out)
    if link.battery_capacity < link.sample_cost + link.decode_cost:
        warnings.warn(
            "the capacitor cannot hold one sample and decode, so every packet is lost", stacklevel=1
        )
    if device.mean_power <= device.sleep:
        warnings.warn(
            "the mean harvest does not cover the sleep power, so the battery runs down", stacklevel=1
        )
    return DeviceLink(device, link, target, reading)


def _with_harvest(
    device: Device, stored: Path | None, trace: Path | None, options: LightOptions
) -> tuple[Device, Harvest | None, Reading | None]:
    """The harvest is fitted to `trace`, or kept from the `stored` link, or else steady, which is None."""
    if trace is None:
        if device.light and device.light.digest == digest(kept := RadioOptions(stored).stored_harvest):
            return device, kept, None
        if device.light or device.harvest is None:
            raise ValueError(
                'a harvester needs its readings; add --trace, or give a steady harvest = "46 uW"'
            )
        return device, None, None
    reading = read(trace, options, device)
    fit, mean = reading.fit(reading.trace.values), float(reading.trace.values.mean())
    light = Light(str(trace), reading.chosen, fit.slots_per_reading, mean, fit.edges, digest(fit.harvest))
    light = replace(light, name=reading.trace.name, step=reading.trace.step)
    return replace(device, light=light), fit.harvest, reading
