"""`ehrx show`."""

from pathlib import Path

from ehrx_baselines import outputs
from ehrx_baselines.cli import console, flags
from ehrx_baselines.link_text import link_line
from ehrx_baselines.studies.link_options import LinkOptions
from ehrx_baselines.studies.options import without_none
from ehrx_gym.link import components, describe

_MOST_LINES = 40


def show(
    link_options: LinkOptions,
    policy: flags.PolicySource,
    out: Path | None = flags.option("Also draw the map in this .png, .pdf or .svg file. Default: no file."),
    in_full: bool = flags.option(
        f"Print the whole map and every rule, and do not cut them at {_MOST_LINES} lines.",
        "--all",
        default=False,
    ),
    drop_penalty: flags.PolicyPenalty = None,
    min_throughput: flags.PolicyFloor = None,
    as_json: flags.Json = False,
) -> None:
    """Show a policy as a map of its actions, and as rules in words.

    Reads a policy file, or makes a built-in policy for the link that the flags describe. Prints the action
    at each battery level and attempt, and then the same as rules; attempts count from 1 in both. With
    --json it also gives the action probabilities in every state. It writes a file only with --out.

    Example: ehrx show optimal --min-throughput 0.38

    Example: ehrx show best.json --out map.png
    """
    from ehrx_baselines.studies import policies
    from ehrx_gym.readable import chart, words

    if out:
        outputs.prepare_kind(out, outputs.FIGURES, "a .png, .pdf or .svg file")
    problem = without_none(drop_penalty=drop_penalty, min_throughput=min_throughput)
    shown, name = policies.find(policy, link_options, problem)
    title, most = f"{name} on {link_line(shown.link)}", None if in_full or as_json else _MOST_LINES
    if out:
        from ehrx_baselines.plots import maps, style

        made_by = outputs.made_by(shown.link, policy=name)
        style.save(maps.of_policy(shown, name), out, named=True, made_by=made_by)
        console.remark(f"wrote {out}")
    texts = {"map": chart.text(shown, most), "rules": words.rules(shown, most)}
    if as_json:
        table = {"components": list(components(shown.link)), "probabilities": shown.probabilities.tolist()}
        console.print_json(
            {"policy": name, **texts, **table, "file": out and str(out), "link": describe(shown.link)}
        )
    else:
        console.note(title)
        console.say(f"\n{texts['map']}\n\n{texts['rules']}")
