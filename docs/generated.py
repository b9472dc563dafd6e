"""A Sphinx extension that writes the reference of the commands and of the learners' settings from the code.

It replaces a page's comment `<!-- generated: NAME -->` with the Markdown of the function of that name.
"""

import inspect
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import asdict
from typing import Any

import typer
from sphinx.application import Sphinx

from ehrx_agents import online, registry
from ehrx_baselines.cli.commands import app as ehrx
from ehrx_baselines.cli.help_page import Flag


def commands() -> Iterator[str]:
    """Each command with its own flags. A panel's flags that several commands take are listed once."""
    by_name: dict[str, Any] = dict(typer.main.get_group(ehrx).commands)
    flags = {name: command.flags() for name, command in by_name.items()}
    counts = Counter(flag for each in flags.values() for flag in each if flag.panel)
    panels: dict[str, list[Flag]] = {}
    for flag, count in counts.items():
        if flag.panel and count > len(by_name) // 4:
            panels.setdefault(flag.panel, []).append(flag)

    rows = (
        f"| [`ehrx {name}`](#ehrx-{name}) | {_escaped(command.paragraphs()[0])} |"
        for name, command in by_name.items()
    )
    yield "\n".join(["| Command | What it does |", "|---|---|", *rows])
    for name, command in by_name.items():
        yield f"## ehrx {name}"
        yield f"`{command.usage()}`"
        for paragraph in command.paragraphs():
            example = paragraph.removeprefix("Example: ")
            yield _escaped(paragraph) if example == paragraph else f"```sh\n{example}\n```"
        yield from _definitions(flag for flag in flags[name] if flag not in panels.get(flag.panel or "", ()))
        for panel, shared in panels.items():
            others = [f"`{flag.usage.split()[0]}`" for flag in shared if flag not in flags[name]]
            if len(others) < len(shared):
                apart = f", apart from {', '.join(others)}" if others else ""
                yield f"It also takes the flags under [{panel}](#{_anchor(panel)}){apart}."
    yield "## Flags that several commands take"
    for panel, shared in panels.items():
        yield f"### {panel}"
        yield from _definitions(shared)


def settings() -> Iterator[str]:
    """A table of each learner's settings, with the meanings that their classes' docstrings give."""
    sets: dict[str, Any] = {
        "Trained at length": registry.LEARNERS,
        "Online, in suite 2": online.LEARNERS,
        "Online, in suite 3": online.FLOOR_LEARNERS,
        "Online, in suite 4": online.BLIND_LEARNERS,
    }
    for title, learners in sets.items():
        yield f"## {title}"
        for name, learner in learners.items():
            meanings = _attributes(type(learner.settings))
            rows = [
                f"| `{key}` | {value:_} | {meanings[key]} |"
                for key, value in asdict(learner.settings).items()
            ]
            yield f"### {name}"
            table = "\n".join(["| Setting | Default | Meaning |", "|---|--:|---|", *rows])
            yield table if rows else "It has no settings."


def _definitions(flags: Iterable[Flag]) -> Iterator[str]:
    return (f"`{flag.usage}`\n: {_escaped(flag.text)}" for flag in flags)


def _attributes(cls: type) -> dict[str, str]:
    """The entries under "Attributes:" in the docstrings of a class and its bases."""
    text = "\n".join(inspect.cleandoc(base.__doc__ or "") for base in reversed(cls.__mro__[:-1]))
    entries = re.findall(r"^ {4}(\w+): (.*(?:\n {8}.*)*)", text, re.M)
    return {name: " ".join(meaning.split()).replace("|", r"\|") for name, meaning in entries}


def _escaped(text: str) -> str:
    """Plain text as Markdown, with its flags as code."""
    return re.sub(r"--\w[\w-]*", r"`\g<0>`", re.sub(r"[\\`*_\[\]<>|]", r"\\\g<0>", text))


def _anchor(heading: str) -> str:
    return re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-")


def _fill(app: Sphinx, page: str, source: list[str]) -> None:
    for write in (commands, settings):
        if (comment := f"<!-- generated: {write.__name__} -->") in source[0]:
            source[0] = source[0].replace(comment, "\n\n".join(write()))


def setup(app: Sphinx) -> dict[str, bool]:
    app.connect("source-read", _fill)
    return {"parallel_read_safe": True}
