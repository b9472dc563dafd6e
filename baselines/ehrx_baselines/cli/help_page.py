"""A command's help, laid out as a manual page. Typer's table leaves a third of a terminal for the text."""

import textwrap
from typing import Any, NamedTuple

import typer
from typer.core import TyperCommand


class Flag(NamedTuple):
    """A flag or an argument, with the heading under which the help lists it."""

    panel: str | None
    usage: str
    text: str


class Command(TyperCommand):
    """A command whose help gives each flag a line, with its text beneath."""

    def usage(self) -> str:
        return " ".join(["ehrx", self.name or "", *self.collect_usage_pieces(typer.Context(self))])

    def paragraphs(self) -> list[str]:
        return [" ".join(each.split()) for each in (self.help or "").split("\n\n")]

    def flags(self) -> list[Flag]:
        context = typer.Context(self)
        return [
            Flag(getattr(each, "rich_help_panel", None), *record)
            for each in self.params
            if (record := each.get_help_record(context))
        ]

    def format_help(self, ctx: Any, formatter: Any) -> None:
        def wrapped(text: str, indent: int) -> str:
            margin = " " * indent
            return textwrap.indent(
                textwrap.fill(text, formatter.width - indent, break_on_hyphens=False), margin
            )

        lines = [f"Usage: {self.usage()}", *(f"\n{wrapped(each, 0)}" for each in self.paragraphs())]
        panels: dict[str, list[Flag]] = {}
        for flag in self.flags():
            panels.setdefault(flag.panel or "Options", []).append(flag)
        for panel, flags in panels.items():
            lines += [f"\n{panel}", *(f"  {flag.usage}\n{wrapped(flag.text, 6)}" for flag in flags)]
        formatter.write("\n".join(lines))
