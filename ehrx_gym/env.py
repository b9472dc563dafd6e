"""The Gymnasium environment."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from itertools import repeat
from typing import TYPE_CHECKING, Any, TypeAlias

import gymnasium as gym
import numpy as np

from ehrx_gym import pickles
from ehrx_gym.base import checks
from ehrx_gym.base.arrays import Array, Bools, Floats, Ints
from ehrx_gym.chains.tables import EVENTS, MOVE
from ehrx_gym.link import Link
from ehrx_gym.slot import Action
from ehrx_gym.stepping import tally
from ehrx_gym.stepping.options import FLAGS, PlainSpec, Readings, Setup, as_action, reset_needed

if TYPE_CHECKING:
    from ehrx_gym.rendering import Renderer

_ACTIONS = len(Action)  # the length of an enum is slow to take
_BLOCK = 512  # slots whose conditions are drawn at once
_LARGEST_MEMO = 1 << 16

# The draw for decoding, the hidden state, the regime's part of a state's number, the harvest and its net.
_Conditions: TypeAlias = tuple[float, int, int, int, int]


@dataclass(slots=True)  # `step` reads these faster than a NamedTuple's fields
class _Slot:
    battery: int  # before the harvest
    rest: int  # the part of the next state's number that is neither battery nor regime
    code: int  # of the event
    reward: float
    info: dict[str, Any]
    readings: list[tuple[Hashable, Any]]  # of each regret meter


@dataclass(slots=True)
class _View:
    observation: Any
    mask: Array
    decode: list[float]  # [hidden state]: the decode probability
    slots: list[list[_Slot | None]]  # [hidden state, 4 · channel is good + action], once played


class ReceiverEnv(gym.Env[Any, Any]):
    """A radio receiver that lives on harvested energy, and decides when to sample and when to acknowledge.

    This is the environment behind `gym.make("EHReceiverARQ-v0", ...)`, which takes every keyword below.
    `gym.make` also takes `max_episode_steps`, the slots until an episode is truncated: 1000 by default, or -1
    for no limit. That keyword belongs to `gym.make`, so an environment that is constructed directly never
    ends an episode. Reach the members of this class through `env.unwrapped`.

    One step is one slot. The state is the battery, the attempt, whether the current packet is decoded, and
    any further components of `Link.state_shape`. The actions are the four of `Action`, and
    `info["action_mask"]` marks the feasible ones. The reward is 1 for a decode, `-drop_penalty` for a drop,
    and otherwise 0. The rest of `info` tells what happened in the slot.

    Args:
        link: A `Link`, a link file or a dict of a link's fields. None means the default link, unless `links`
            is given.
        links: A list of such links in place of `link`, or None for one link. Each episode starts on one that
            is drawn uniformly, so repeat a link to give it more weight. They need the same `max_attempts` and
            the same state components beyond the battery, and may have 2,000,000 states together. Observations
            are those of the link with the largest battery.
        change_every: With `links`, the slots of an episode after which the link is drawn again, or None to
            keep it for the episode. The draw may give the same link. The packet, the regime, the channel's
            state and the battery carry on, with the battery cut to the new capacity.
        drop_penalty: The price of a drop in the reward, in decoded packets, at least 0.
        observation: The form of the observations. "state" gives the components of the state
            (`MultiDiscrete`), "index" gives the state's number (`Discrete`), and "features" gives numbers
            from 0 to 1 for a neural network (a float32 `Box`).
        on_invalid: What a masked action does. With "idle" the receiver idles and `info["invalid_action"]` is
            set. With "raise", `step` raises an error.
        harvest_trace: The whole quanta that arrive in each slot, to be replayed in place of the link's
            harvest, or None to draw the harvest. The trace starts over when it runs out. It cannot be used
            with several links.
        regime_trace: The observed regime for each entry of `harvest_trace`. A link with several regimes needs
            it for a replay; otherwise leave it None.
        render_mode: "ansi" for text, "rgb_array" for an image, "human" for a window (which needs the `render`
            extra), or None for no rendering.
        **fields: Any keyword of `Link`, such as `battery_capacity=30`. It overrides that field of `link`, or
            of each of the `links`.

    Raises:
        ValueError: When a value or a combination of keywords is not allowed.
        TypeError: When a keyword is unknown. The message suggests the nearest one.
        OSError: When a link file cannot be read.

    Example:
        >>> import gymnasium as gym
        >>> from ehrx_gym import Action
        >>> env = gym.make("EHReceiverARQ-v0", channel=1.0)  # every sample decodes
        >>> observation, info = env.reset(seed=0, options={"state": (9, 0, 0)})
        >>> info["action_mask"].tolist()
        [1, 0, 1, 1]
        >>> observation, reward, terminated, truncated, info = env.step(Action.SAMPLE_ACK)
        >>> reward, info["energy_spent"]
        (1.0, 7)
    """

    metadata = {"render_modes": ["ansi", "rgb_array", "human"], "render_fps": 4}  # noqa: RUF012
    spec: Any = PlainSpec()
    _meters: tally.Meters | None = None
    _began = 0  # `_position` at the episode's first slot
    _link = 0  # the index of the link in force
    _beyond = 0  # the last rows of `_draws` that are not in `_ahead`, since the link changes before them

    def __init__(
        self,
        link: Any = None,
        *,
        links: Any = None,
        change_every: int | None = None,
        drop_penalty: float = 5.0,
        observation: str = "state",
        on_invalid: str = "idle",
        harvest_trace: Any = None,
        regime_trace: Any = None,
        render_mode: str | None = None,
        **fields: Any,
    ) -> None:
        options = (drop_penalty, observation, on_invalid, harvest_trace, regime_trace, links, change_every)
        self._setup = setup = Setup(link, *options, **fields)
        self.observation_space = setup.observe.space
        self.action_space = gym.spaces.Discrete(4)
        self.render_mode = render_mode
        self._renderer: Renderer | None = None
        if render_mode is not None:
            from ehrx_gym import rendering

            self.render_mode = mode = checks.choice("render_mode", render_mode, self.metadata["render_modes"])
            self._renderer = rendering.Renderer(setup.links, mode, self.metadata["render_fps"])
        self._state, self._hidden = -1, 0
        # Conditions are drawn ahead, with the next slot last.
        self._ahead: list[_Conditions] = []
        self._draws = np.empty((0, setup.conditions.width))
        self._drawn_from: np.random.Generator | None = None
        self._position = 0  # in a replayed trace, just past `_ahead`
        self._forget()

    def _forget(self) -> None:
        """Indexing NumPy arrays one item at a time is slow, so the entries in use are kept as objects."""
        self._views: dict[int, _View] = {}
        layout = self._setup.stack.layout
        self._per_quantum = int(layout.join(layout.receiver(1, 0), 0, 0))
        self._enter(self._link)
        self._now = self._view(self._state) if self._state >= 0 else None

    def _enter(self, link: int) -> None:
        stack = self._setup.stack
        self._link, self._capacity = link, int(stack.capacity(link))
        self._first_state = int(stack.first_state(link))  # `_views` has the states of all links in a row

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in ("_views", "_now")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(pickles.single_environment(state))
        self._forget()

    @property
    def link(self) -> Link:
        """The `Link` that plays the next slot. Before the first reset it is the first of `links`."""
        return self._setup.links[self._link]

    @property
    def links(self) -> tuple[Link, ...]:
        """Every `Link` that can be played, as a tuple. Without the keyword `links` it holds only `link`."""
        return self._setup.links

    @property
    def link_index(self) -> int:
        """The index of `link` in `links`."""
        return self._link

    @property
    def drop_penalty(self) -> float:
        """The price of a drop in the reward, in decoded packets."""
        return self._setup.drop_penalty

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        """Start an episode.

        By default it starts at the first attempt of a new packet, with the battery holding one slot's
        harvest, less any leak.

        Args:
            seed: A whole number of at least 0. It fixes the link, the harvest and the channel of every slot
                whatever the actions, so different agents meet the same conditions. None carries on with the
                current random numbers.
            options: None, or a dict with any of these keys, which hold for this reset alone.

                - "state" is the state to start in, with one whole number for each component of
                  `Link.state_shape`, whatever the form of the observations. Its battery is cut to the
                  capacity of a link that is drawn, and must fit a link that "link_index" chooses.
                - "link_index" is the index in `links` of the link to start on, in place of a draw. It needs
                  the keyword `links`.
                - "trace_start" is the entry of `harvest_trace` to start at. Without it, a seeded reset starts
                  at entry 0 and any other carries on. It needs the keyword `harvest_trace`.

        Returns:
            The pair `(observation, info)`. The info has the keys of `step`, all zero except `action_mask` and
            `link_index`, which is the link that will play the first slot.

        Raises:
            ValueError: When an option is unknown, is outside its range, or lacks the keyword that it needs.
        """
        setup, layout = self._setup, self._setup.stack.layout
        state, start, link = setup.reset_options(options, None)
        super().reset(seed=seed)
        unplayed, unused = len(self._ahead), len(self._ahead) + self._beyond
        if self._drawn_from is not self.np_random:
            self._drawn_from, self._position, unplayed, unused = self.np_random, 0, 0, 0
        self._position = self._position - unplayed if start is None else int(start)
        draws = self._unused(unused)
        first = draws[:1].T
        if setup.several:
            self._enter(int(setup.conditions.first_link(first).item() if link is None else link))
        link = self._link
        regime, amount = self._arrivals(setup.conditions.harvest.first, first)
        receiver, aux = setup.stack.charge(link, 0, 0, setup.conditions.net(link, amount, first)), None
        if state is not None:
            receiver, regime, aux = layout.split(state.reshape(1))
            receiver = setup.stack.fit(link, receiver)
        aux, hidden = setup.conditions.start(link, first, aux)
        self._state, self._hidden = layout.join(receiver, regime, aux).item(), hidden.item()
        self._began = self._position
        self._look_ahead(draws[1:])
        view = self._now = self._view(self._state)
        if self._renderer is not None:
            self._renderer.start(self._state, link)
        return view.observation.copy(), self._info(0) | {"action_mask": view.mask.copy()}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        """Play one slot.

        Args:
            action: An `Action`, or any integer scalar from 0 to 3.

        Returns:
            The tuple `(observation, reward, terminated, truncated, info)`. Both flags are False here, and the
            time limit of `gym.make` sets `truncated`. The info has the `action_mask` (int8) of the returned
            observation; the events `decoded`, `dropped`, `acked`, `new_packet` and `invalid_action`;
            `energy_spent` and `energy_harvested` in quanta; and `cost`, which is 1.0 for a drop. With the
            keyword `links` it also has the `link_index` of the link that played the slot.

        Raises:
            ValueError: When the action is not an integer from 0 to 3, or is masked under
                `on_invalid="raise"`. The error is also a `gymnasium.error.InvalidAction`, and the slot is not
                played.
            gymnasium.error.ResetNeeded: When `reset` has not been called.
        """
        if type(action) is not int or not 0 <= action < _ACTIONS:
            action = as_action(action, _ACTIONS, "ehrx_gym.Action")
        if (view := self._now) is None:
            raise reset_needed("step()")
        ahead = self._ahead or self._look_ahead(self._unused(self._beyond))
        draw, hidden, regime, amount, gained = ahead[-1]
        case = action + 4 if draw < view.decode[hidden] else action
        slot = view.slots[hidden][case] or self._slot(hidden, case)
        del ahead[-1]  # only now, since a masked action may have raised
        battery = slot.battery + gained
        if battery > self._capacity:
            battery = self._capacity
        elif battery < 0:
            battery = 0
        if not ahead and self._setup.change_every and not self._played % self._setup.change_every:
            self._enter(self._setup.conditions.next_link(self._draws[-1 - self._beyond]).item())
            battery = min(battery, self._capacity)
        self._state = state = battery * self._per_quantum + slot.rest + regime
        view = self._now = self._views.get(self._first_state + state) or self._view(state)
        info = slot.info.copy()
        info["energy_harvested"] = amount
        info["action_mask"] = view.mask.copy()
        if self._meters is not None:
            for meter, reading in slot.readings:
                each = self._meters.tallies[meter]
                each.lost += reading
                each.slots += 1
        if self._renderer is not None:
            self._renderer.add(slot.code, amount, state, self._link)
        return view.observation.copy(), slot.reward, False, False, info

    def action_masks(self) -> Bools:
        """Tell which actions are feasible now, in the form that sb3-contrib asks for.

        Returns:
            Four booleans, indexed by `Action`. They equal the latest `info["action_mask"]`.

        Raises:
            gymnasium.error.ResetNeeded: When `reset` has not been called.
        """
        if self._now is None:
            raise reset_needed("action_masks()")
        return self._now.mask.astype(bool)

    @property
    def _played(self) -> int:
        """The slots since the latest reset."""
        return self._position - len(self._ahead) - self._began

    def _take_tally(self, meter: Hashable, source: Readings, floor: float | None) -> tally.Tally:
        """For the regret meters. From the first call on, `info["regret"]` has the loss of each slot."""
        if self._meters is None or meter not in self._meters.tables:
            self._meters = tally.connected(self._meters, meter, self, source, floor)
            self._forget()
        return self._meters.take(meter)

    def render(self) -> Any:
        """Draw the current state and the latest slots.

        Returns:
            A string for the `render_mode` "ansi", or a uint8 array of shape (height, width, 3) for
            "rgb_array". It is None for "human", whose window follows every step by itself, and without a
            render mode.

        Raises:
            gymnasium.error.ResetNeeded: When there is a render mode and `reset` has not been called.

        Warns:
            UserWarning: When the environment has no render mode.
        """
        if self._renderer is None:
            gym.logger.warn('render() needs a render_mode, as in gym.make(..., render_mode="ansi")')
            return None
        if self._now is None:
            raise reset_needed("render()")
        return self._renderer.render()

    def close(self) -> None:
        """Close the window of the "human" render mode, if one is open."""
        if self._renderer is not None:
            self._renderer.close()

    def _unused(self, count: int) -> Floats:
        """The last `count` rows of the draws or, if that is none, a new block of them."""
        if count:
            return self._draws[-count:]
        return self.np_random.random((_BLOCK, self._setup.conditions.width))

    def _arrivals(self, regime: int, draws: Floats) -> tuple[Ints, Ints]:
        """The regimes and amounts that follow `regime`, one for each column of `draws`."""
        setup, count = self._setup, draws.shape[1]
        self._position += count
        if setup.recording is None:
            outcomes = setup.conditions.harvest.along(self._link, regime, draws[1])
            return setup.conditions.arrivals(self._link, outcomes)
        return setup.recording.at(np.arange(self._position - count, self._position))

    def _look_ahead(self, draws: Floats) -> list[_Conditions]:
        """Turn uniform draws into the conditions of the slots that follow, up to the next change of link."""
        conditions, layout, every = self._setup.conditions, self._setup.stack.layout, self._setup.change_every
        self._draws = draws
        if every:
            draws = draws[: every - (self._position - self._began) % every]
        self._beyond = len(self._draws) - len(draws)
        regimes, amounts = self._arrivals(int(layout.split(self._state)[1]), draws.T)
        hidden: Iterable[int] = repeat(0)
        if conditions.has_chain and len(draws):
            hidden = conditions.channel.along(self._link, self._hidden, draws[:, 2])[::-1].tolist()
            self._hidden = next(iter(hidden))
        offsets = repeat(0) if layout.regimes == 1 else layout.join(0, regimes, 0)[::-1].tolist()
        harvests, net = amounts[::-1].tolist(), conditions.net(self._link, amounts, draws.T)
        gains = harvests if net is amounts else net[::-1].tolist()
        self._ahead = list(zip(draws[::-1, 0].tolist(), hidden, offsets, harvests, gains, strict=False))
        return self._ahead

    def _slot(self, hidden: int, case: int) -> _Slot:
        setup, stack = self._setup, self._setup.stack
        good, action = divmod(case, 4)
        receiver, _, aux = stack.layout.split(self._state)
        entry = stack.first_receiver(self._link) + receiver, action, good
        code = int(stack.event[entry])
        info = self._info(code)
        if setup.raises and info["invalid_action"]:
            raise setup.masked_error(self._link, self._state, action)
        readings: list[tuple[Hashable, Any]] = []
        if self._meters is not None:
            self._meters.prepare(self._link)
            readings, regret = self._meters.read(hidden, 4 * (self._first_state + self._state) + action)
            info["regret"] = float(regret)
        moved = stack.following[aux, hidden, MOVE[code]]
        rest = stack.layout.join(stack.layout.receiver(0, stack.phase_after[entry]), 0, moved)
        slot = _Slot(
            int(stack.battery_after[entry]), int(rest), code, setup.rewards.item(code), info, readings
        )
        self._view(self._state).slots[hidden][case] = slot
        return slot

    def _view(self, state: int) -> _View:
        if (key := self._first_state + state) in self._views:
            return self._views[key]
        if len(self._views) >= _LARGEST_MEMO:
            self._views.clear()
        stack = self._setup.stack
        receiver, _, aux = stack.layout.split(state)
        observation = self._setup.observe(np.array([state]))[0]
        decode = stack.aux[self._link].decode[aux].tolist()
        mask = stack.allowed[stack.first_receiver(self._link) + receiver].astype(np.int8)
        return self._views.setdefault(key, _View(observation, mask, decode, [[None] * 8 for _ in decode]))

    def _info(self, code: int) -> dict[str, Any]:
        """The `info` of an event code. Code 0, in which nothing happens, describes a reset."""
        info, stack = {name: getattr(EVENTS, name).item(code) for name in FLAGS}, self._setup.stack
        spent, cost = stack.spent.item(stack.first_code(self._link) + code), float(info["dropped"])
        info |= {} if self._meters is None else {"regret": 0.0}
        info |= {"link_index": self._link} if self._setup.listed else {}
        return info | {"energy_spent": spent, "cost": cost, "energy_harvested": 0, "action_mask": None}
