"""What the single and the vector environment share: their options, `info` and errors."""

import operator
import warnings
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from gymnasium.error import InvalidAction, ResetNeeded

from ehrx_gym import link_list
from ehrx_gym.base import checks
from ehrx_gym.base.arrays import Floats, Ints
from ehrx_gym.chains.stack import stack_of
from ehrx_gym.chains.tables import EVENTS
from ehrx_gym.link import KEYWORD_HINTS, LINK_FIELDS
from ehrx_gym.slot import ON_INVALID, Action
from ehrx_gym.stepping.arrivals import Conditions, as_recording
from ehrx_gym.stepping.observations import Observer, states_of
from ehrx_gym.stepping.tally import Table

Readings: TypeAlias = Callable[[Any, float | None], Table]  # a meter's table, for a setup and a floor
FLAGS = ("decoded", "dropped", "new_packet", "acked", "invalid_action")  # the events in `info`
_OPTIONS = ("link", "links", "change_every", "drop_penalty", "observation", "on_invalid")
_OTHERS = ("harvest_trace", "regime_trace", "render_mode", "max_episode_steps", "autoreset_mode")


class ActionError(InvalidAction, ValueError):
    """An action outside the action space, or a masked one under on_invalid="raise"."""


class Chosen(NamedTuple):
    """The options of a reset. Each is None, or an array with the shape of the batch."""

    state: Any = None
    trace_start: Any = None
    link_index: Any = None


_HINTS = {
    **KEYWORD_HINTS,
    **{name: f'give it as reset(options={{"{name}": ...}})' for name in Chosen._fields},
    "autoreset_mode": 'a "sync" or "async" batch takes it as vector_kwargs={"autoreset_mode": ...}',
    "model": 'a model has an environment of its own, gym.make("EHModel-v0", model=...)',
    "max_episode_steps": "give it to gym.make, which adds the time limit",
}


class Setup:
    """An environment's validated keywords, and the tables that follow from them.

    Attributes:
        links: every link that can be played; there is one unless the keyword `links` was given.
        listed: whether that keyword was given, so that `info` has `link_index`.
        change_every: the slots between changes of link; None if there are none, as with only one link.
    """

    def __init__(
        self,
        link: Any = None,
        drop_penalty: float = 5.0,
        observation: str = "state",
        on_invalid: str = "idle",
        harvest_trace: Any = None,
        regime_trace: Any = None,
        links: Any = None,
        change_every: int | None = None,
        **fields: Any,
    ) -> None:
        checks.known_names("keyword", fields, (*LINK_FIELDS, *_OPTIONS, *_OTHERS), _HINTS)
        self.links, self.listed = link_list.as_links(link, links, **fields), links is not None
        link_list.check_size(self.links)
        self.several = len(self.links) > 1
        if change_every is not None:
            change_every = checks.whole("change_every", change_every, 1)
            if not self.listed:
                raise ValueError("change_every needs links to change between; give links=[...] too")
        self.change_every = change_every if self.several else None
        if self.several and (harvest_trace is not None or regime_trace is not None):
            raise ValueError(
                f"a trace replaces the harvest of one link, but links has {len(self.links):,}; "
                "give one link, or leave harvest_trace and regime_trace out"
            )
        self.drop_penalty = checks.number("drop_penalty", drop_penalty)
        self.raises = checks.choice("on_invalid", on_invalid, ON_INVALID) == "raise"
        self.stack = stack_of(*self.links)
        self.observe = Observer(self.stack.layout, observation)
        self.conditions = Conditions(self.stack, changing=self.change_every is not None)
        self.recording = as_recording(self.stack.layout, harvest_trace, regime_trace)
        self.rewards: Floats = EVENTS.decoded - self.drop_penalty * EVENTS.dropped  # by event code

    @property
    def reward_weights(self) -> dict[str, float]:
        """The reward, as weights of the keys of `info`."""
        return {"decoded": 1.0, "dropped": -self.drop_penalty}

    def readings(self, source: Readings, floor: float | None) -> Table:
        """The table that a regret meter's `source` gives for these links and this penalty."""
        if self.recording is not None:
            warnings.warn(
                "the regret is measured against the optimum for the link's own harvest distribution, which "
                "harvest_trace replaces; it shows where an agent differs from that policy, not what it loses "
                "on the trace",
                RuntimeWarning,
                stacklevel=6,
            )
        return source(self, floor)

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle holds the keywords, never the tables, whose form may change."""
        trace = (None, None) if self.recording is None else (self.recording.amounts, self.recording.regimes)
        link, links = (None, self.links) if self.listed else (self.links[0], None)
        on_invalid = "raise" if self.raises else "idle"
        options = (self.drop_penalty, self.observe.mode, on_invalid, *trace, links, self.change_every)
        return Setup, (link, *options)

    def reset_options(self, options: Mapping[str, Any] | None, count: int | None) -> Chosen:
        """The validated options of a reset, for one environment or for `count`."""
        options = options or {}
        checks.known_names(
            "reset option", options, [*Chosen._fields, *([] if count is None else ["reset_mask"])]
        )
        state, start, link = map(options.get, Chosen._fields)
        if state is not None:
            state = _spread("state", states_of(self.stack.layout, state, "state"), count)
        if start is not None:
            if self.recording is None:
                raise ValueError("trace_start needs an environment made with harvest_trace")
            start = _whole_numbers("trace_start", start, count)
        if link is not None:
            link = self._link_indices(link, count)
            if state is not None:
                self._require_room(state, link)
        return Chosen(state, start, link)

    def masked_error(self, link: int, number: int, action: int, where: str = "") -> ActionError:
        """The error for a masked action in the state `number` under on_invalid="raise"."""
        layout = self.stack.layout
        state = tuple(map(int, layout.components(number).values()))
        mask = self.stack.allowed[self.stack.first_receiver(link) + layout.split(number)[0]]
        feasible = ", ".join(option.name for option in Action if mask[option])
        where += f" on links[{link}]" if self.listed else ""
        return ActionError(
            f"{Action(action).name} is masked in state {state}{where}, which allows {feasible}; "
            'choose by info["action_mask"], or make the environment with on_invalid="idle"'
        )

    def _link_indices(self, given: Any, count: int | None) -> Ints:
        if not self.listed:
            raise ValueError("link_index needs an environment made with links=[...]")
        indices, last = _spread("link_index", np.asarray(given), count), len(self.links) - 1
        known = np.isin(indices, range(last + 1)) & (indices.dtype.kind in "iuf")
        for wrong in indices[~known].tolist():
            raise ValueError(f"link_index must be an index into links, from 0 to {last:,}, got {wrong!r}")
        return indices.astype(np.int64)

    def _require_room(self, states: Ints, links: Ints) -> None:
        batteries = np.asarray(self.stack.layout.components(states)["battery"])
        over = batteries > self.stack.capacity(links)
        for battery, link in zip(batteries[over].tolist(), links[over].tolist(), strict=True):
            raise ValueError(
                f"the state has a battery of {battery}, but links[{link}] has a battery_capacity of "
                f"{self.links[link].battery_capacity}; choose a lower battery or another link_index"
            )


class PlainSpec:
    """An environment's `spec`, whose keywords hold Python's numbers in place of NumPy's, as JSON needs.

    It is kept as `_spec`, since one use of `vars(env)` makes CPython slower at every later attribute.
    """

    def __get__(self, env: Any, owner: Any = None) -> Any:
        return getattr(env, "_spec", None)

    def __set__(self, env: Any, spec: Any) -> None:
        names = spec.kwargs.keys() if spec else set()
        for name in names - {"harvest_trace", "regime_trace"}:  # those can be huge
            spec.kwargs[name] = _plain(spec.kwargs[name])
        env._spec = spec


def _plain(value: Any) -> Any:
    if type(value) is dict:
        return dict(map(_plain, value.items()))
    if type(value) in (list, tuple):
        return type(value)(map(_plain, value))
    return value.tolist() if isinstance(value, np.generic | np.ndarray) else value


def as_action(action: Any, count: int, listed_in: str) -> int:
    """The number of one of `count` actions, from any integer scalar."""
    try:
        value = operator.index(action)
    except TypeError:
        value = -1
    if not 0 <= value < count:
        raise ActionError(f"an action is one integer from 0 to {count - 1} (see {listed_in}), got {action!r}")
    return value


def reset_needed(what: str) -> ResetNeeded:
    """The error for using an environment before its first reset."""
    return ResetNeeded(f"call reset() before {what}")


def _spread(name: str, values: Ints, count: int | None) -> Ints:
    shape = () if count is None else (count,)
    if values.shape not in ((), shape):
        raise ValueError(
            f"the reset option {name} must be given once, or once per environment of a native batch; "
            'a "sync" or "async" batch hands the same option to all of its environments'
        )
    return np.broadcast_to(values, shape)


def _whole_numbers(name: str, given: Any, count: int | None) -> Ints:
    values = _spread(name, np.asarray(given), count)
    return np.reshape([checks.whole(name, each) for each in values.ravel().tolist()], values.shape)
