"""Exact metrics of a model's policy, from the start."""

import warnings
from contextlib import suppress
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from ehrx_gym.base import checks, progress
from ehrx_gym.base.arrays import Floats, Sparse
from ehrx_gym.base.display import Displayed
from ehrx_gym.mdp.model import Model, require_model
from ehrx_gym.mdp.policies import as_table
from ehrx_gym.mdp.states import components, ranks

if TYPE_CHECKING:
    from matplotlib.figure import Figure

NOT_EXACT = (
    "the policy's chain is too large for state reduction and mixes too slowly for anything else, so its "
    "means may have lost digits; use fewer states, or raise the model's tiniest probabilities"
)
_LOST_DIGITS = (
    "the policy's chain takes over 1e7 slots to forget some states, or is too large to be solved directly, "
    "so values and action_values may have lost digits; give a lower discount or a horizon"
)


@dataclass(frozen=True, eq=False, repr=False)
class Evaluation(Displayed):
    """The exact metrics of a policy on a model, as `evaluate` returns them.

    It prints as a list of its means, and a notebook also draws the policy. Its shares and means are those of
    the long run or, with a horizon, of that many slots. With a discount, each slot counts by its discount.

    Attributes:
        model: The model.
        policy: The probability of each action, as an array [state, action].
        occupation: The share of slots with each state and action, in the same form. It sums to 1.
        reward: The model's reward per slot.
        means: The mean per slot of each metric, by name.
        discount: The discount, or None.
        horizon: The number of slots, or None.

    Example:
        >>> from ehrx_gym import mdp, models
        >>> print(mdp.evaluate(models.age_of_information(), lambda state: 1))
        reward             -6.538051
        mean age           6.538051
        mean delivered     0.165
        mean energy_spent  0.3
    """

    model: Model
    policy: Floats
    occupation: Floats
    reward: float
    means: dict[str, float]
    discount: float | None = field(default=None, kw_only=True)
    horizon: int | None = field(default=None, kw_only=True)

    @cached_property
    def value(self) -> float:
        """The expected sum of rewards from the start or, without a discount or a horizon, `reward`."""
        from ehrx_gym.chains import returns  # loads SciPy

        return self.reward * returns.weight(self.discount, self.horizon)

    @cached_property
    def values(self) -> Floats:
        """The expected sum of rewards from each state, over the whole horizon if there is one.

        Without a discount or a horizon it is the *bias*: the sum of the rewards less their long-run mean from
        that state. The bias has a long-run mean of 0 from every state.
        """
        return np.asarray(np.nansum(self.policy * self.action_values, axis=1))

    @cached_property
    def action_values(self) -> Floats:
        """The `values` of taking each action once and then following the policy, as an array [state, action].

        A masked action has NaN. Those of a bias rank only actions that lead to the same long-run mean. They
        are computed when first read, with a RuntimeWarning if they may have lost digits.
        """
        from ehrx_gym.chains import returns  # loads SciPy

        tables = self.model._tables
        rewards = tables.expected(tables.weighted(self._summed()))
        chain, earned = chain_of(self.model, self.policy), (self.policy * rewards).sum(axis=1)
        with progress.shown():
            gains, ahead, exact = returns.ahead(chain, tables.first_slot, earned, self.discount, self.horizon)
        if not exact:
            warnings.warn(_LOST_DIGITS, RuntimeWarning, stacklevel=3)
        later = (tables.transitions @ ahead).reshape(rewards.shape)
        return np.where(tables.mask, rewards - gains[:, None] + later, np.nan)

    def _summed(self) -> dict[str, float]:
        """The weights of the metrics whose sums are the `values`."""
        return self.model._reward

    def __getstate__(self) -> dict[str, Any]:
        return {each.name: getattr(self, each.name) for each in fields(self)}

    def distribution(self, metric: str) -> dict[Any, float]:
        """Find how often a metric takes each of its values.

        Args:
            metric: The name of a metric or, failing that, of a component of the state.

        Returns:
            The share of slots with each value that occurs, in rising order of the values.

        Raises:
            ValueError: When the model has no such metric or component.

        Example:
            >>> from ehrx_gym import mdp, models
            >>> ages = mdp.evaluate(models.age_of_information(), lambda state: 1).distribution("age")
            >>> round(sum(share for age, share in ages.items() if age > 10), 4)
            0.1951
        """
        tables = self.model._tables
        if metric in tables.metrics:
            column, shares = tables.metrics[metric].tolist(), self.occupation.ravel() @ tables.emissions
        else:
            columns = components(self.model.states)
            checks.known_names("metric or component", [metric], [*tables.metrics, *columns])
            column, shares = columns[metric], self.occupation.sum(axis=1)
        values, places = ranks(column)
        pairs = zip(values, np.bincount(places, shares).tolist(), strict=True)
        return {value: share for value, share in pairs if share > 0}

    def figure(self, x: str | int = 0, y: str | int | None = None, where: Any = None) -> "Figure":
        """Draw the policy's action over two components of the state.

        There is a panel for each combination of the other components or, if there are over six, for those in
        which the policy spends the most slots. A dot marks a state in which the policy randomises, and a
        white cell is no state of the model.

        Args:
            x: The component that runs across, by its name or its place in the state.
            y: The component that runs upwards. None means the first that is not `x`, if there is one.
            where: A dict of values for other components, by name, to draw only the states that have them.

        Returns:
            A Matplotlib figure. Write it to a file with its `savefig`.

        Raises:
            ValueError: When the state has no such component, or no state has the values of `where`.

        Example:
            >>> from ehrx_gym import mdp, models
            >>> best = mdp.solve(models.age_of_information())
            >>> best.figure("battery", "age", where={"channel": 1}).savefig("policy.png")
        """
        from ehrx_gym.mdp import drawing  # loads Matplotlib

        return drawing.draw(self.model, self.policy, self.occupation.sum(axis=1), x, y, where or {})

    def _lines(self) -> list[tuple[str, Any]]:
        """What is printed, as labels and values."""
        given = [
            (name, repr(each))
            for name in ("discount", "horizon")
            if (each := getattr(self, name)) is not None
        ]
        means = [(f"mean {name}", mean) for name, mean in self.means.items()]
        return [*self._headlines(), *given, ("reward", self.reward), *means]

    def _headlines(self) -> list[tuple[str, Any]]:
        return [] if self.discount is None and self.horizon is None else [("value", self.value)]

    def __repr__(self) -> str:
        lines = [(name, f"{each:.7g}" if isinstance(each, float) else each) for name, each in self._lines()]
        width = max(len(name) for name, _ in lines)
        return "\n".join(f"{name:{width}}  {text}" for name, text in lines)


@dataclass(frozen=True, eq=False, repr=False)
class Score(Evaluation):
    """The exact metrics of an agent on a model beside the optimum, as `ehrx_gym.score` returns them.

    It is the long-run `Evaluation` of the agent's policy, and has three more attributes.

    Attributes:
        model: The model.
        policy: What the agent does, with each masked action replaced as in the environment.
        occupation: As in `Evaluation`.
        reward: The agent's reward per slot.
        means: As in `Evaluation`.
        regret: The optimal reward per slot less the agent's.
        gap_closed: How far the agent has come from `baseline` (0) to the optimum (1). It is None where the
            baseline is optimal.
        baseline: The reward per slot of the best *fixed order*, a policy that always takes the first feasible
            action of one list, or of the uniform policy if that is better. With over five actions, the list
            is the best that a local search finds.
        discount: None.
        horizon: None.

    Example:
        >>> from ehrx_gym import models, score
        >>> exact = score(lambda state: 1 if state[0] and state[1] >= 3 else 0, models.age_of_information())
        >>> print(f"{exact.regret:.3f} {exact.gap_closed:.0%}")
        1.648 25%
    """

    regret: float
    gap_closed: float | None
    baseline: float

    def _headlines(self) -> list[tuple[str, Any]]:
        return [("regret", self.regret), ("gap closed", self.gap_closed)]


def evaluate(
    model: Model, policy: Any, *, discount: float | None = None, horizon: int | None = None
) -> Evaluation:
    """Compute the exact metrics of a policy on a model, without simulation.

    By default they are the limits of time averages from the start, so they exist for periodic chains too.
    Where a run can end in one of several closed classes of states, each counts with the probability of ending
    in it. With a discount, a horizon or both, the result's `value` is an expected sum of rewards.

    Args:
        model: The `Model`.
        policy: The policy, in one of four forms.

            - An array [state, action] of probabilities, in the order of `model.states` and `model.actions`.
            - One action number for each state, which is a place in `model.actions`.
            - A function from a state to one of `model.actions`, or to a dict of their probabilities.
            - A `Policy`, if the model comes from a link with the same states.

            An array may not use a masked action. In the other two forms, a masked action plays the first
            feasible one, as in the environment. For a trained agent, use `ehrx_gym.score(agent, model)`.
        discount: The factor by which each slot counts less than the one before, at least 0 and below 1, or
            None for no discount. The first slot counts in full.
        horizon: The number of slots to count, at least 1, or None for all of them.

    Returns:
        An `Evaluation`.

    Raises:
        TypeError: When `model` is not a `Model`, or `policy` has none of these forms.
        ValueError: When the policy does not fit the model, or the discount or the horizon is out of range.

    Warns:
        RuntimeWarning: When a function gives two answers for one state, or the means may have lost digits.

    Example:
        >>> from ehrx_gym import mdp, models
        >>> exact = mdp.evaluate(models.age_of_information(), lambda state: 1 if state.age >= 3 else 0)
        >>> round(exact.means["age"], 4)
        5.9904
        >>> round(mdp.evaluate(exact.model, exact.policy, discount=0.9).value, 4)
        -38.7494
    """
    discount = checked_discount(discount)
    horizon = None if horizon is None else checks.whole("horizon", horizon, 1)
    return of_table(model, as_table(require_model(model), policy), discount, horizon)


def checked_discount(discount: Any) -> float | None:
    """A discount or None."""
    if discount is None:
        return None
    with suppress(ValueError):
        if (number := checks.probability("discount", discount)) < 1:
            return number
    raise ValueError(
        f"discount must be at least 0 and below 1, got {discount!r}; leave it out to count all slots alike"
    )


def of_table(
    model: Model,
    policy: Floats,
    discount: float | None = None,
    horizon: int | None = None,
    tiny: bool = False,
) -> Evaluation:
    """`evaluate` for probabilities that are known to fit. `tiny` is that of `returns.occupation`."""
    from ehrx_gym.chains import returns  # loads SciPy

    with progress.shown():
        shares, exact = returns.occupation(
            chain_of(model, policy), model._tables.first_slot, discount, horizon, tiny
        )
    if not exact:
        warnings.warn(NOT_EXACT, RuntimeWarning, stacklevel=3)
    return Evaluation(**fields_of(model, policy, shares), discount=discount, horizon=horizon)


def chain_of(model: Model, policy: Floats) -> Sparse:
    """The transition matrix under a policy."""
    from ehrx_gym.chains import layered  # loads SciPy

    return layered.one_layer(model._tables.transitions, model.mask).choosing(policy)


def fields_of(model: Model, policy: Floats, shares: Floats) -> dict[str, Any]:
    """The fields of an `Evaluation`, from the policy's share of slots in each state."""
    tables, occupation = model._tables, shares[:, None] * policy
    events = occupation.ravel() @ tables.emissions
    means = {name: float(events @ values) for name, values in tables.metrics.items()}
    reward = float(events @ tables.weighted(model._reward))
    return {"model": model, "policy": policy, "occupation": occupation, "reward": reward, "means": means}
