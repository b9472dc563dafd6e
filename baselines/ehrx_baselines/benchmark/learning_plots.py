"""Figures of training runs on one task."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from matplotlib.lines import Line2D

from ehrx_agents import Task
from ehrx_baselines import formatting
from ehrx_baselines.benchmark import summary
from ehrx_baselines.benchmark.runs import Run
from ehrx_baselines.plots import maps, style
from ehrx_baselines.scoring import scorer_of
from ehrx_gym import Policy, optimal
from ehrx_gym.scoring.references import misses_floor

_LEAST_REGRET = 1e-6  # drawn at the foot of the logarithmic axis


@style.styled()
def comparison(task: Task, runs: Sequence[Run], others: Mapping[str, Policy]) -> Figure:
    """Exact learning curves against the lines of the references and `others`, above a map of each policy.

    Without runs there are no curves, and `others` get the maps.
    """
    scorer = scorer_of(task)
    shown = _first_policies(runs) if runs else others
    policies = {name: scorer.references[name] for name in ("optimal", "myopic")} | dict(shown)
    figure = style.new_figure(10, 1.4 + 3.2 * bool(runs) + _map_height(task))
    bottom: Figure | SubFigure = figure
    if runs:
        grid = figure.add_gridspec(2, 1, height_ratios=[3.2, 1.2 + _map_height(task)])
        top, bottom = figure.add_subfigure(grid[0]), figure.add_subfigure(grid[1])
        metrics = ("reward", "regret") if task.min_throughput is None else ("pdp", "throughput")
        for axes, metric in zip(top.subplots(1, 2), metrics, strict=True):
            _draw_curves(axes, task, runs, metric, others)
        if task.min_throughput is not None:
            axes.axhline(task.min_throughput, color=style.RED, linewidth=4, alpha=0.2, label="floor")
        handles = top.axes[0 if task.min_throughput is None else 1].get_legend_handles_labels()[0]
        top.legend(handles=handles + _floor_key(task), loc="outside right center")
    for axes, (name, policy) in zip(
        bottom.subplots(1, len(policies), sharey=True), policies.items(), strict=True
    ):
        maps.draw_actions(axes, policy)
        axes.set(title=_title(name, task, [policy]), xlabel="battery")
    bottom.legend(
        handles=maps.action_legend(), loc="outside lower center", ncols=5, title=maps.key_to_rows(task.link)
    )
    return figure


@style.styled()
def regret_and_frontier(runs: Sequence[Run]) -> Figure:
    """Regret against experience, and every final policy beside the exact frontier."""
    task, figure = runs[0].task, style.new_figure(10.5, 3.8)
    left, right = figure.subplots(1, 2)
    _draw_curves(left, task, runs, "regret")
    frontier, scorer = optimal.frontier(task.link), scorer_of(task)
    floors = np.union1d(
        np.linspace(0.9 * frontier.throughput[0], frontier.throughput[-1], 200), frontier.throughput
    )
    right.plot(floors, frontier.pdp_at(floors), color=style.INK, linewidth=1, label="frontier")
    for agent, own in summary.by_agent(runs).items():
        rows = [run.row() for run in own]
        points = [(row["throughput"], row["pdp"]) for row in rows]
        right.scatter(
            *zip(*points, strict=True),
            s=22,
            alpha=0.7,
            color=style.colour(agent, summary.by_agent(runs)),
            label=formatting.name_in_figure(agent, rows),
            zorder=3,
        )
    for name, result, marker in (("optimal", scorer.optimum.evaluation, "+"), ("myopic", scorer.myopic, "x")):
        right.scatter(
            result.throughput, result.pdp, 90, style.colour(name), marker=marker, label=name, zorder=4
        )
    if task.min_throughput is not None:
        right.axvline(task.min_throughput, color=style.GREY, linestyle=":", label="floor")
        span = right.get_xlim()
        right.axvspan(
            span[0],
            task.min_throughput,
            color=style.MISSED["color"],
            alpha=0.06,
            linewidth=0,
            label="under the floor",
        )
        right.set_xlim(span)
        right.locator_params(axis="x", nbins=5)
    right.set(xlabel="throughput", ylabel="PDP", yscale="log" if frontier.pdp[0] > 0 else "linear")
    figure.legend(handles=right.get_legend_handles_labels()[0] + _floor_key(task), loc="outside right center")
    return figure


@style.styled()
def maps_and_losses(runs: Sequence[Run]) -> Figure:
    """For each agent, its first seed's actions and the states in which it loses its regret."""
    task = runs[0].task
    scorer = scorer_of(task)
    groups = {"optimal": [scorer.optimum.policy], "myopic": [scorer.references["myopic"]]}
    groups |= {agent: [run.policy for run in own] for agent, own in summary.by_agent(runs).items()}
    rows = -(-len(groups) // 2)
    figure = style.new_figure(10.5, 0.5 + rows * (0.6 + 0.8 * _map_height(task)))
    grid = figure.subplots(rows, 4, squeeze=False, sharex=True, sharey=True)
    for place, (name, policies) in enumerate(groups.items()):
        actions, losses = grid[place // 2, place % 2], grid[place // 2, 2 + place % 2]
        maps.draw_actions(actions, policies[0])
        lost = np.mean([scorer.optimum.regret_by_state(policy) for policy in policies], axis=0)
        maps.draw_losses(losses, task.link, lost)
        actions.set_title(_title(name, task, policies))
        losses.set_title(f"{actions.get_title()}: regret {max(lost.sum(), 0):.5f}")
    for axes in grid[-1, 1::2] if len(groups) % 2 else ():
        axes.set_axis_off()
    for axes in grid[-1]:
        axes.set_xlabel("battery")
    figure.legend(
        handles=maps.action_legend(), loc="outside lower center", ncols=5, title=maps.key_to_rows(task.link)
    )
    return figure


def _draw_curves(
    axes: Axes, task: Task, runs: Sequence[Run], metric: str, others: Mapping[str, Policy] | None = None
) -> None:
    rows = scorer_of(task).reference_rows(others)
    lines = {row["policy"]: row[metric] for row in rows if row["policy"] != "random"}
    least = _LEAST_REGRET if metric == "regret" else -np.inf
    finals = []
    for agent, own in summary.by_agent(runs).items():
        slots, values = summary.curve(own, metric)
        finals += values[:, -1].tolist()
        slots, values = slots[slots > 0], np.maximum(values[:, slots > 0], least)
        colour = style.colour(agent, summary.by_agent(runs))
        axes.plot(
            slots,
            summary.interquartile_mean(values),
            color=colour,
            marker=".",
            markevery=[-1] * bool(len(slots)),
            label=formatting.name_in_figure(agent, [run.row() for run in own]),
        )
        if task.min_throughput is not None and metric != "throughput":
            rates = summary.interquartile_mean(summary.curve(own, "throughput")[1][:, -len(slots) :])
            under = [misses_floor(rate, task.min_throughput) for rate in rates[: len(slots)]]
            axes.plot(
                slots[under],
                summary.interquartile_mean(values)[under],
                markersize=4,
                **style.MISSED | {"label": None},
            )
        axes.fill_between(
            slots, values.min(axis=0), values.max(axis=0), color=colour, alpha=0.15, linewidth=0
        )
    for name, value in lines.items():
        if value > least:
            axes.axhline(
                value,
                color=style.colour(name),
                linestyle=":" if name in (others or ()) else "--",
                linewidth=1.2,
                label=formatting.name_in_figure(name, [row for row in rows if row["policy"] == name]),
            )
    if not any(point.slots for run in runs for point in run.curve):
        axes.set_xlim(1, 10)
    axes.set(xscale="log", xlabel="slots of experience", ylabel=f"exact {formatting.heading(metric)}")
    if metric == "regret":
        axes.set_ylim(_LEAST_REGRET / 1.5, max(axes.get_ylim()[1], 1e-3))
        axes.set_yscale("log")
    elif metric == "reward":  # early policies are so poor that they would flatten the part that matters
        span = max(lines["optimal"] - min([*lines.values(), *finals]), 0.01)
        axes.set_ylim(lines["optimal"] - 1.6 * span, lines["optimal"] + 0.1 * span)


def _title(name: str, task: Task, policies: Sequence[Policy]) -> str:
    scores = [] if task.min_throughput is None else list(map(scorer_of(task).score, policies))
    return formatting.name_in_figure(name, scores).replace(" (", "\n(")


def _floor_key(task: Task) -> list[Line2D]:
    return [] if task.min_throughput is None else [Line2D([], [], markersize=4, **style.MISSED)]


def _first_policies(runs: Sequence[Run]) -> dict[str, Policy]:
    return {agent: own[0].policy for agent, own in summary.by_agent(runs).items()}


def _map_height(task: Task) -> float:
    return min(max(0.14 * maps.rows_of(task.link), 1.3), 3.0)
