"""`ehrx fit`."""

from pathlib import Path
from typing import Annotated

import typer

from ehrx_baselines import outputs
from ehrx_baselines.cli import console, flags
from ehrx_baselines.cli.link_flags import LinkFlags
from ehrx_baselines.cli.trace_flags import TraceFlags
from ehrx_baselines.scoring import Row
from ehrx_gym import MarkovHarvest, traces
from ehrx_gym.arrays import Floats
from ehrx_gym.link import as_link
from ehrx_gym.traces.fit import regimes_of

_FATES = {"zero": " set to 0", "hold": " filled from the reading before", "drop": " dropped", "raise": ""}


@flags.with_groups
def fit(
    trace: Annotated[Path, typer.Argument(help="A text file of readings.", show_default=False)],
    trace_flags: TraceFlags,
    link_flags: LinkFlags,
    out: Annotated[Path, typer.Option(help="The link's .toml file, or a folder.")] = Path("link.toml"),
    as_json: flags.Json = False,
) -> None:
    """Fit a harvest to a measured trace, and write it as a link file with a plot beside it."""
    from ehrx_baselines.plots import harvests, style

    link_flags.refuse_harvest()
    base, read = link_flags.build(), trace_flags.read(trace)
    fitted = traces.fit_harvest(read.values, **trace_flags.fitting)
    link = as_link(base, harvest=fitted.harvest)
    target = outputs.prepare_file(out, "link.toml")
    plot = target.with_suffix(".png")
    if trace.resolve() in (target.resolve(), plot.resolve()):
        raise ValueError(f"--out would overwrite the trace {trace}; choose another")
    link.save(target)
    style.save(harvests.trace_and_fit(read.values, fitted, trace.name), plot)
    regimes = _regimes(fitted, read.values)
    if as_json:
        counts = {key: value for key, value in vars(read).items() if key not in ("values", "filled")}
        summary = {
            "rows": len(read.values),
            "mean": float(read.values.mean()),
            **counts,
            "scale": fitted.scale,
        }
        console.print_json(summary | {"regimes": regimes, "file": str(target)})
    else:
        console.say(account(trace, read, trace_flags.missing))
        console.say(
            f"Taken as {fitted.quantity}, {fitted.slots_per_reading} slot(s) per reading, "
            f"and scaled to {trace_flags.mean_harvest:g} quanta per slot."
        )
        console.table(regimes, list(regimes[0]))
    console.remark(f"wrote {target} and {plot}")


def account(path: Path, read: traces.Trace, missing: str) -> str:
    """What was read, and what was done to it."""
    name = f" {read.name!r}" if read.name else ""
    return (
        f"Read {len(read.values):,} rows of column {read.column}{name} from {path.name}, "
        f"lines {read.first_line:,} to {read.last_line:,}: mean {read.values.mean():.9g}; "
        f"{read.clipped:,} negative clipped to 0; {read.missing:,} missing{_FATES[missing]}."
    )


def _regimes(fitted: traces.Fit, readings: Floats) -> list[Row]:
    levels = fitted.levels(readings)
    labels = regimes_of(levels, fitted.thresholds)
    chain = fitted.harvest.transition if isinstance(fitted.harvest, MarkovHarvest) else None
    return [
        {
            "regime": regime,
            "from_level": start,
            "share": float((labels == regime).mean()),
            "mean_harvest": float(levels[labels == regime].mean()),
            "mean_slots_in_a_row": chain and 1 / (1 - chain[regime][regime]),
        }
        for regime, start in enumerate((0.0, *fitted.thresholds))
    ]
