"""The Gymnasium environment."""

import operator
from typing import TYPE_CHECKING, Any

import gymnasium as gym
import numpy as np

from ehrx_gym import checks
from ehrx_gym.arrays import Array, Bools
from ehrx_gym.chains.tables import EVENTS
from ehrx_gym.link import Link
from ehrx_gym.stepping.options import FLAGS, ActionError, Setup, reset_needed

if TYPE_CHECKING:
    from ehrx_gym.rendering import Renderer

_BLOCK = 512  # slots whose conditions are drawn at once
_LARGEST_MEMO = 1 << 16


class ReceiverEnv(gym.Env[Any, Any]):
    """A receiver that lives on harvested energy, and decides when to sample and when to ACK.

    **Actions.** `Discrete(4)`: IDLE, ACK, SAMPLE and SAMPLE_ACK. `info["action_mask"]` (int8) and
    `action_masks()` (bool) mark the feasible ones. A value outside the space always raises.

    **Observations.** The battery b, the attempt k, whether the packet is decoded i and, under a
    Markov harvest, the regime.

    **Reward.** `decoded − drop_penalty · dropped`.

    **Start.** (min(first harvest, B), 0, 0), or `reset(options={"state": (b, k, i)})`.

    **Episode end.** Never terminated; `gym.make` truncates after `max_episode_steps` (1,000).

    **Info.** `decoded`, `dropped`, `acked`, `invalid_action`, `new_packet` (this slot had k = 0),
    `energy_spent`, `energy_harvested` (what arrived after this slot, before any overflow) and
    `cost` (1.0 for a drop). `reset` returns the same keys, all zero.

    **Seeds.** A seed fixes the harvest and the channel of every slot, whatever the actions.

    Args:
        link: a `Link`, a link file or a dict of its fields. Each field is a keyword too.
        drop_penalty: the price of a drop, in decoded packets; 5 by default.
        observation: "state" (MultiDiscrete), "index" (Discrete) or "features" (float32 Box).
        on_invalid: a masked action idles and is flagged ("idle"), or raises ("raise").
        harvest_trace: quanta per slot to replay in place of the link's harvest. A seeded reset
            starts at entry 0 or at the option `trace_start`; any other reset carries on.
        regime_trace: the observed regime of each entry, under a Markov harvest.
        render_mode: "ansi", "rgb_array" or "human".
    """

    metadata = {"render_modes": ["ansi", "rgb_array", "human"], "render_fps": 4}  # noqa: RUF012

    def __init__(self, link: Any = None, *, render_mode: str | None = None, **keywords: Any) -> None:
        self._setup = setup = Setup(link, **keywords)
        self.observation_space = setup.observe.space
        self.action_space = gym.spaces.Discrete(4)
        self.render_mode = render_mode
        self._renderer: Renderer | None = None
        if render_mode is not None:
            from ehrx_gym import rendering

            checks.choice("render_mode", render_mode, self.metadata["render_modes"])
            self._renderer = rendering.Renderer(setup.link, render_mode, self.metadata["render_fps"])
        tables = setup.tables
        self._capacity, self._phases, self._regimes = tables.capacity, tables.phases, tables.regimes
        self._receiver, self._regime = -1, 0
        # Indexing NumPy arrays one item at a time is slow, so the entries in use are kept as objects.
        self._slots: dict[int, tuple[int, int, float, dict[str, Any]]] = {}
        self._views: dict[int, tuple[Any, Array]] = {}
        # Conditions are drawn ahead, as (channel is good, regime, amount) with the next slot last.
        self._ahead: list[tuple[int, int, int]] = []
        self._draws = np.empty((0, 2))
        self._drawn_from: np.random.Generator | None = None
        self._position = 0  # in a replayed trace, just past `_ahead`

    @property
    def link(self) -> Link:
        """The link being simulated."""
        return self._setup.link

    @property
    def drop_penalty(self) -> float:
        """The price of a drop in the reward."""
        return self._setup.drop_penalty

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        state, start = self._setup.reset_options(options, None)
        super().reset(seed=seed)
        unused = len(self._ahead)
        if self._drawn_from is not self.np_random:
            self._drawn_from, self._position, unused = self.np_random, 0, 0
        self._position = self._position - unused if start is None else int(start)
        draws = self._draws[len(self._draws) - unused :] if unused else self.np_random.random((_BLOCK, 2))
        self._plan(self._setup.sampler.first, draws)
        _, self._regime, amount = self._ahead.pop()
        self._receiver = min(amount, self._capacity) * self._phases
        if state is not None:
            self._receiver, self._regime = divmod(int(state), self._regimes)
            self._position -= len(self._ahead)
            self._plan(self._regime, draws[1:])
        observation, mask = self._view(self._receiver * self._regimes + self._regime)
        if self._renderer is not None:
            self._renderer.start(self._receiver, self._regime)
        return observation.copy(), self._info(0) | {"action_mask": mask.copy()}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        if type(action) is not int or not 0 <= action <= 3:
            action = _as_action(action)
        receiver = self._receiver
        if receiver < 0:
            raise reset_needed("step()")
        if not self._ahead:
            self._plan(self._regime, self.np_random.random((_BLOCK, 2)))
        good, regime, amount = self._ahead[-1]
        entry = receiver * 8 + action * 2 + good
        battery, phase, reward, template = self._slots.get(entry) or self._slot(entry)
        del self._ahead[-1]  # only now, since a masked action may have raised
        battery += amount
        if battery > self._capacity:
            battery = self._capacity
        self._receiver = receiver = battery * self._phases + phase
        self._regime = regime
        state = receiver * self._regimes + regime
        observation, mask = self._views.get(state) or self._view(state)
        info = template.copy()
        info["energy_harvested"] = amount
        info["action_mask"] = mask.copy()
        if self._renderer is not None:
            self._renderer.add(entry, amount, receiver, regime)
        return observation.copy(), reward, False, False, info

    def action_masks(self) -> Bools:
        """Which actions are feasible now, as sb3-contrib asks for it."""
        if self._receiver < 0:
            raise reset_needed("action_masks()")
        return np.array(self._setup.tables.allowed[self._receiver])

    def render(self) -> Any:
        if self._renderer is None:
            gym.logger.warn('render() needs a render_mode, as in gym.make(..., render_mode="ansi")')
            return None
        if self._receiver < 0:
            raise reset_needed("render()")
        return self._renderer.render()

    def close(self) -> None:
        if self._renderer is not None:
            self._renderer.close()

    def _plan(self, regime: int, draws: Array) -> None:
        """Turn uniform draws into the conditions of the slots that follow `regime`."""
        setup = self._setup
        if setup.recording is None:
            regimes, amounts = setup.sampler.along(regime, draws[:, 1])
        else:
            regimes, amounts = setup.recording.at(self._position + np.arange(len(draws)))
        good = (draws[:, 0] < setup.tables.decode_probability).astype(int)
        self._ahead = list(zip(good.tolist(), regimes.tolist(), amounts.tolist(), strict=True))[::-1]
        self._draws = draws
        self._position += len(draws)

    def _slot(self, entry: int) -> tuple[int, int, float, dict[str, Any]]:
        setup, tables = self._setup, self._setup.tables
        code = tables.event.item(entry)
        info = self._info(code)
        if setup.raises and info["invalid_action"]:
            raise setup.masked_error(entry // 8, entry // 2 % 4)
        if len(self._slots) >= _LARGEST_MEMO:
            self._slots.clear()
        slot = (
            tables.battery_after.item(entry),
            tables.phase_after.item(entry),
            setup.rewards.item(code),
            info,
        )
        return self._slots.setdefault(entry, slot)

    def _view(self, state: int) -> tuple[Any, Array]:
        if len(self._views) >= _LARGEST_MEMO:
            self._views.clear()
        mask = self._setup.tables.allowed[state // self._regimes].astype(np.int8)
        return self._views.setdefault(state, (self._setup.observe(np.array([state]))[0], mask))

    def _info(self, code: int) -> dict[str, Any]:
        """The `info` of an event code. Code 0, in which nothing happens, describes a reset."""
        info = {name: getattr(EVENTS, name).item(code) for name in FLAGS}
        spent, cost = self._setup.tables.spent.item(code), float(info["dropped"])
        return info | {"energy_spent": spent, "cost": cost, "energy_harvested": 0, "action_mask": None}


def _as_action(action: Any) -> int:
    try:
        value = operator.index(action)
    except TypeError:
        value = -1
    if not 0 <= value <= 3:
        raise ActionError(f"an action is one integer from 0 to 3 (see ehrx_gym.Action), got {action!r}")
    return value
