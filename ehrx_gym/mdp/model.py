"""A researcher's own Markov decision process."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping, Sequence, Set
from contextlib import suppress
from enum import Enum
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from ehrx_gym.base import checks, progress
from ehrx_gym.base.arrays import Array, Bools
from ehrx_gym.chains.layout import Layout, layout_of
from ehrx_gym.link import as_link
from ehrx_gym.mdp import states as state_forms
from ehrx_gym.mdp.compiler import Compiler
from ehrx_gym.mdp.draw import Draw
from ehrx_gym.mdp.observations import Observations, observations
from ehrx_gym.mdp.tables import Tables
from ehrx_gym.slot import Action
from ehrx_gym.stepping.observations import MODES

Weights: TypeAlias = str | Mapping[str, float]  # a metric's name, or weights by name

_VERSION = 1  # of a pickle
_ARRAYS = [each.name for each in dataclasses.fields(Tables)]
_LARGEST_WEIGHT = 1e100


class Model:
    """A Markov decision process, made from a function that plays one slot.

    The slot is played in every state that can follow `start`, with every feasible action and every sequence
    of draws. The results are kept as tables, and the function is never called again. So a model can be
    pickled even if its slot is a lambda. A model cannot be changed, and equals one with the same tables.

    Args:
        slot: A function `slot(state, action, draw)` that returns the next state and a dict of the slot's
            metrics by name. A metric is a finite number or a flag, and one that is left out is 0. All chance
            must come from `draw`, which is a `Draw`, and all memory must be in the state.
        start: The state of the first slot. A state is any hashable value. A NamedTuple of whole numbers suits
            every form of observation, and gives names to figures and messages.
        actions: A list of the actions, which are any distinct values, such as names or power levels. Put the
            one that does nothing first, since a masked action plays the first feasible one.
        reward: The reward of a slot, as a metric's name or as a dict of weights by name.
        feasible: A function `feasible(state, action)` that says whether the action may be taken, or None if
            every action always may.
        max_states: The number of states at which to stop with an error.

    Raises:
        TypeError: When `slot` or `feasible` is not a function.
        ValueError: When the slot makes a mistake, which the message gives with its state and action; when the
            states exceed `max_states`; or when `reward` names no metric.

    Warns:
        RuntimeWarning: When the slot seems to draw from `random` or `numpy.random`, or a state holds a
            rounding error.

    Example:
        >>> from ehrx_gym import mdp
        >>> def slot(battery, action, draw):
        ...     sent = action == "send"
        ...     return min(battery - sent + draw.bernoulli(0.3), 3), {"sent": sent}
        >>> model = mdp.Model(slot, start=0, actions=["wait", "send"], reward="sent",
        ...                   feasible=lambda battery, action: action == "wait" or battery > 0)
        >>> model.states, model.mask[0].tolist()
        ((0, 1, 2, 3), [True, False])
    """

    _states: tuple[Any, ...]
    _actions: tuple[Any, ...]
    _tables: Tables
    _reward: dict[str, float]
    _layout: Layout | None  # of the link that the model was made from

    def __init__(
        self,
        slot: Callable[[Any, Any, Draw], tuple[Any, Mapping[str, Any]]],
        start: Any,
        actions: Iterable[Any],
        reward: Weights,
        feasible: Callable[[Any, Any], Any] | None = None,
        *,
        max_states: int = 200_000,
    ) -> None:
        if not callable(slot) or not (feasible is None or callable(feasible)):
            raise TypeError(
                "a model takes the functions slot(state, action, draw) and feasible(state, action)"
            )
        actions = _listed(actions)
        compiler = Compiler(slot, feasible, actions)
        with progress.shown():
            tables = compiler.compile(start, checks.whole("max_states", max_states, 1))
        self._keep(compiler.states, actions, tables, reward)

    @classmethod
    def from_link(cls, link: Any = None, reward: Weights | None = None) -> "Model":
        """Make the model of a link, to give it another reward or other constraints.

        Its states are those that can occur on the link, as NamedTuples of `Link.state_shape`'s components,
        and its actions are the members of `Action`. Its metrics are those of the environment's info. As on
        the link, the first slot's battery holds one harvest, so `states[0]` is only the emptiest start.

        Args:
            link: A `Link`, a link file or a dict of a link's fields. None means the default link.
            reward: A metric's name, or weights by name. None means 1 for a decode and -5 for a drop.

        Returns:
            The model.

        Raises:
            ValueError: When the link is not valid or is too large, or `reward` names no metric.

        Warns:
            RuntimeWarning: When the link has `csi="sampled"` and too short a memory for the channel to be
                forgotten. The model is then that of the genie-aided bound.

        Example:
            >>> from ehrx_gym import Link, mdp
            >>> model = mdp.Model.from_link(Link(), reward={"decoded": 1, "dropped": -5})
            >>> print(model.states[0], f"{mdp.solve(model).value:.5f}")
            State(battery=0, attempt=0, decoded=0) 0.34121
        """
        from ehrx_gym.mdp import sources  # loads SciPy

        link, model = as_link(link), cls.__new__(cls)
        states, tables = sources.of_link(link)
        reward = {"decoded": 1, "dropped": -5} if reward is None else reward
        model._keep(states, list(Action), tables, reward, layout_of(link))
        return model

    @classmethod
    def from_arrays(
        cls,
        transitions: Any,
        rewards: Any,
        mask: Any = None,
        start: int = 0,
        *,
        metrics: Mapping[str, Any] | None = None,
    ) -> "Model":
        """Make a model from its transition matrices.

        Its states and actions are their numbers in the arrays, and its reward is the metric "reward".
        `states` has `start` first and then the others in order, even those that cannot be reached. So unless
        `start` is 0, row i of a policy is not state i, but `states[i]`; `index` gives a state's row.

        Args:
            transitions: For each action, a dense or sparse matrix [state, next state] of probabilities.
            rewards: The reward of a slot, as an array [state, action].
            mask: Which actions are feasible, as an array [state, action], or None for all. The rows and
                rewards of the others are not read.
            start: The state of the first slot.
            metrics: Further metrics by name, each an array [state, action], or None.

        Returns:
            The model.

        Raises:
            ValueError: When a shape does not fit, a row is not a distribution, a metric is not finite, or a
                state has no feasible action.

        Example:
            >>> from ehrx_gym import mdp
            >>> stay, swap = [[1, 0], [0, 1]], [[0, 1], [1, 0]]
            >>> model = mdp.Model.from_arrays([stay, swap], rewards=[[1, 0], [2, 0]])
            >>> mdp.solve(model).policy.tolist()
            [[0.0, 1.0], [1.0, 0.0]]
        """
        from ehrx_gym.mdp import sources  # loads SciPy

        if not isinstance(metrics := metrics or {}, Mapping) or "reward" in metrics:
            raise ValueError('metrics must be a dict of arrays by name, and the name "reward" is taken')
        states, count, tables = sources.of_arrays(transitions, {"reward": rewards, **metrics}, mask, start)
        model = cls.__new__(cls)
        model._keep(states, range(count), tables, "reward")
        return model

    def _keep(
        self,
        states: Sequence[Any],
        actions: Sequence[Any],
        tables: Tables,
        reward: Weights,
        layout: Layout | None = None,
    ) -> None:
        self._states, self._actions = tuple(states), tuple(actions)
        self._tables, self._layout = tables, layout
        self._reward = self._weights("reward", reward)
        self._observed: dict[str, Observations | None] = {}

    @property
    def states(self) -> tuple[Any, ...]:
        """Every state: the start, and then the others in sorted order. All arrays and indices follow it."""
        return self._states

    @property
    def actions(self) -> tuple[Any, ...]:
        """The actions, in the order of their numbers."""
        return self._actions

    @property
    def metrics(self) -> tuple[str, ...]:
        """The names of the metrics."""
        return tuple(self._tables.metrics)

    @property
    def mask(self) -> Bools:
        """Which actions are feasible, as a read-only array [state, action]."""
        return self._tables.mask

    @property
    def reward(self) -> dict[str, float]:
        """The weight of each metric in the reward."""
        return dict(self._reward)

    def with_reward(self, reward: Weights) -> "Model":
        """Make the same model with another reward, without compiling it again.

        Args:
            reward: A metric's name, or a dict of weights by name.

        Returns:
            The new model.

        Example:
            >>> from ehrx_gym import models
            >>> model = models.queue()
            >>> model.with_reward(model.reward | {"energy_spent": -2}).reward
            {'queue': -1.0, 'overflow': -20.0, 'energy_spent': -2.0}
        """
        model = type(self).__new__(type(self))
        model._keep(self.states, self.actions, self._tables, reward, self._layout)
        return model

    def index(self, state: Any) -> int:
        """Find a state's number.

        Args:
            state: One of `states`, or a value that equals one, such as a plain tuple or the observation
                "state".

        Returns:
            Its place in `states`.

        Raises:
            ValueError: When the model has no such state.
        """
        is_array = isinstance(state, np.ndarray | list)
        key = tuple(np.ravel(np.asarray(state, object)).tolist()) if is_array else state
        with suppress(KeyError, TypeError):
            return self._numbers[key] if key in self._numbers else self._numbers_by_components[key]
        raise ValueError(
            f"{state!r} is not one of the model's states, which are those that can follow {self.states[0]!r}"
        )

    def observations(self, observation: str | None = None) -> Array:
        """Give every state's observation, as `EHModel-v0` emits it.

        Args:
            observation: The form, which is "state", "index" or "features". None means the environment's
                default.

        Returns:
            A new array with one row for each of `states`.

        Raises:
            ValueError: When the form is unknown, or the states have no such form.

        Example:
            >>> from ehrx_gym import models
            >>> model = models.queue()
            >>> model.observations("state")[model.index((5, 4, 1))].tolist()
            [5, 4, 1]
        """
        return self._observer(observation).table.copy()

    @cached_property
    def _numbers(self) -> dict[Any, int]:
        return {state: number for number, state in enumerate(self.states)}

    @cached_property
    def _numbers_by_components(self) -> dict[Any, int]:
        rows = zip(*state_forms.components(self.states).values(), strict=True)
        return {row: number for number, row in enumerate(rows)}

    def _weights(self, role: str, given: Any) -> dict[str, float]:
        """The weights by name that the argument `role` stands for."""
        weights = {given: 1.0} if isinstance(given, str) else given
        if not isinstance(weights, Mapping):
            raise ValueError(f"{role} must be a metric's name or a dict of numbers by name, got {given!r}")
        for name in weights:
            if name not in self.metrics:
                raise ValueError(
                    f"{role} names {name!r}, which is no metric of the model; its slots give "
                    f"{', '.join(map(repr, self.metrics)) or 'none'}"
                )
        if not self.metrics:
            raise ValueError("the slot gives no metric; return at least one beside the next state")
        limit = _LARGEST_WEIGHT
        return {
            name: checks.number(f"{role}[{name!r}]", each, -limit, limit) for name, each in weights.items()
        }

    def _observer(self, mode: str | None) -> Observations:
        """None means "state" where the states allow it, and otherwise "index"."""
        for each in ("state", "index") if mode is None else [checks.choice("observation", mode, MODES)]:
            if each not in self._observed:
                self._observed[each] = observations(self.states, each, self._layout)
            if (found := self._observed[each]) is not None:
                return found
        need = {
            "state": "tuples of whole numbers, all of one length",
            "features": "made of numbers, or of parts with few values",
        }[each]
        shown = " and ".join(dict.fromkeys(map(repr, (self.states[0], self.states[-1]))))
        raise ValueError(
            f'observation="{each}" needs states that are {need}, but the model has {shown}; use '
            'another form, such as observation="index"'
        )

    def __getstate__(self) -> dict[str, Any]:
        return {
            "version": _VERSION,
            "states": state_forms.packed(self.states),
            "actions": self.actions,
            "tables": {name: getattr(self._tables, name) for name in _ARRAYS},
            "reward": self._reward,
            "link_components": self._layout and self._layout.sizes,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state["version"] > _VERSION:
            raise ValueError("this model was pickled by a later release of ehrx-gym; upgrade it")
        sizes, states = state["link_components"], state_forms.unpacked(*state["states"])
        layout = sizes and Layout(tuple(sizes), tuple(sizes.values()))
        self._keep(states, state["actions"], Tables(**state["tables"]), state["reward"], layout)

    def __deepcopy__(self, memo: Any) -> "Model":
        return self  # Gymnasium copies an environment's keywords whenever it reads its spec

    def __eq__(self, other: object) -> bool:
        if self is other or not isinstance(other, Model):
            return self is other
        ours, theirs = (
            (each.states, each.actions, each._reward, each._layout, each._tables.types)
            for each in (self, other)
        )
        return ours == theirs and all(map(np.array_equal, self._tables.arrays(), other._tables.arrays()))

    def __hash__(self) -> int:
        return hash((self.mask.shape, self.metrics, len(self._tables.targets)))

    def __repr__(self) -> str:
        return (
            f"<Model of {len(self.states):,} states from {self.states[0]!r}, with the actions "
            f"{', '.join(map(label, self.actions))} and the metrics {', '.join(self.metrics)}>"
        )


def require_model(model: Any) -> Model:
    """`model`, if it is one."""
    if not isinstance(model, Model):
        raise TypeError(
            f"expected an mdp.Model, got {type(model).__name__}; make one with mdp.Model(slot, ...), with "
            "mdp.Model.from_link(link), or by calling a function of ehrx_gym.models"
        )
    return model


def label(value: Any) -> str:
    """An action, or a component's value, as a reader knows it."""
    if isinstance(value, float):
        return f"{value:.12g}"
    return value.name if isinstance(value, Enum) else str(value)


def _listed(actions: Any) -> list[Any]:
    ordered = isinstance(actions, Iterable) and not isinstance(actions, str | Set)
    listed = list(actions.tolist() if isinstance(actions, np.ndarray) else actions) if ordered else []
    if not listed or len(set(map(repr, listed))) < len(listed):
        raise ValueError(
            f'actions must be a list of distinct values, such as ["wait", "send"], got {actions!r}'
        )
    return listed
