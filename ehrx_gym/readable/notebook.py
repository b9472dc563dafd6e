"""The HTML that a notebook shows for a policy, its metrics and a frontier."""

import base64
import html
import io
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from functools import singledispatch

from matplotlib.figure import Figure

from ehrx_gym import mdp
from ehrx_gym.optimal.results import Frontier, Solution
from ehrx_gym.policy import Policy
from ehrx_gym.readable import picture, words
from ehrx_gym.scoring import Score

_MOST_LINES = 24
_ENDS = 5  # the vertices listed at each end of a long frontier


@singledispatch
def as_html(value: object) -> str:
    """What a notebook shows for a `Displayed` value."""
    raise NotImplementedError(type(value))


@as_html.register
def of_policy(policy: Policy) -> str:
    """Its map and its rules."""
    rules = html.escape(words.rules(policy, _MOST_LINES), quote=False)
    return f"{_image(picture.draw(policy), 'the action in each state')}<pre>{rules}</pre>"


@as_html.register
def of_solution(solution: Solution) -> str:
    """Its metrics, and its policy."""
    names = ("pdp", "throughput", "lower_bound", "certified", "penalty", "reward")
    return of_metrics({name: getattr(solution, name) for name in names}, solution.policy)


@as_html.register
def of_score(score: Score) -> str:
    """Its metrics, and its policy."""
    return of_metrics(score._metrics(), score.policy)


@as_html.register
def of_model_policy(result: mdp.Evaluation) -> str:
    """What it prints, and its policy over the first two components of the state."""
    names, values = zip(*result._lines(), strict=True)
    table = _table(names, [values])
    with suppress(ValueError):  # they have too many values
        return table + _image(result.figure(), "the action in each state")
    return table


def of_metrics(metrics: Mapping[str, float | None], policy: Policy) -> str:
    """Those of the metrics that are defined, above their policy."""
    defined = {name: value for name, value in metrics.items() if value is not None}
    return _table(list(defined), [list(defined.values())]) + of_policy(policy)


@as_html.register
def of_frontier(frontier: Frontier) -> str:
    """Its curve, and its vertices."""
    figure = Figure(figsize=(5.5, 3.2), layout="constrained")
    axes = figure.subplots()
    axes.plot(frontier.throughput, frontier.drop_rate, "o-", markersize=3, color=picture.COLOURS[3])
    axes.set(xlabel="throughput (packets per slot)", ylabel="least drop rate (packets per slot)")
    vertices = zip(frontier.throughput, frontier.drop_rate, frontier.pdp, strict=True)
    rows: list[Sequence[object]] = [(number, *vertex) for number, vertex in enumerate(vertices)]
    if len(rows) > 2 * _ENDS + 1:
        rows[_ENDS:-_ENDS] = [["..."] * 4]
    return _image(figure, "the frontier") + _table(("vertex", "throughput", "drop_rate", "pdp"), rows)


def _table(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    def line(tag: str, cells: Sequence[object]) -> str:
        texts = (f"{cell:.7g}" if isinstance(cell, float) else html.escape(str(cell)) for cell in cells)
        return f"<tr>{''.join(f'<{tag}>{text}</{tag}>' for text in texts)}</tr>"

    return f"<table>{line('th', headings)}{''.join(line('td', row) for row in rows)}</table>"


def _image(figure: Figure, description: str) -> str:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=90)
    data = base64.b64encode(buffer.getvalue()).decode()
    return f'<img alt="{description}" src="data:image/png;base64,{data}">'
