"""The native vector environment: a whole batch steps in a few array operations."""

from typing import TYPE_CHECKING, Any

import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv

from ehrx_gym import pickles
from ehrx_gym.base import checks
from ehrx_gym.base.arrays import Array, Bools, Floats, Ints
from ehrx_gym.env import ReceiverEnv
from ehrx_gym.link import Link
from ehrx_gym.stepping import infos
from ehrx_gym.stepping.batch import Batch
from ehrx_gym.stepping.native import NativeBatch
from ehrx_gym.stepping.options import Chosen, PlainSpec, Setup, reset_needed

if TYPE_CHECKING:
    from ehrx_gym.rendering import Renderer

_NO_OPTIONS = Chosen()


class ReceiverVectorEnv(NativeBatch):
    """A batch of `ReceiverEnv` environments that steps in a few NumPy operations.

    This is the environment behind `gym.make_vec("EHReceiverARQ-v0", num_envs, ...)`, which takes every
    keyword below. It behaves as Gymnasium's `SyncVectorEnv` does and has the same layout of `info`, but is
    seeded differently (see `reset`).

    Args:
        num_envs: The number of environments, from 1 to 100,000,000.
        max_episode_steps: The slots until an episode is truncated, or None or -1 for no limit. `gym.make_vec`
            passes 1000 by default, or the limit of the spec that it is given.
        autoreset_mode: When a truncated environment is reset, as a `gymnasium.vector.AutoresetMode` or its
            value. With "NextStep" the following step does so and ignores its action. With "SameStep" the
            truncating step does so, and puts the last slot in `info["final_obs"]` and `info["final_info"]`.
            With "Disabled" you call `reset` with the option "reset_mask".
        link: The link, as for `ReceiverEnv`.
        links: A list of links, as for `ReceiverEnv`. Each environment draws its own.
        change_every: The slots between draws of the link, as for `ReceiverEnv`.
        drop_penalty: The price of a drop, as for `ReceiverEnv`.
        observation: The form of the observations, as for `ReceiverEnv`.
        on_invalid: What a masked action does, as for `ReceiverEnv`.
        harvest_trace: A harvest to replay, as for `ReceiverEnv`. Each environment has its own position in it.
        regime_trace: The regimes of that trace, as for `ReceiverEnv`.
        render_mode: "ansi" for text, "rgb_array" for images, or None for no rendering.
        **fields: Any keyword of `Link`, as for `ReceiverEnv`.

    Raises:
        ValueError: When a value or a combination of keywords is not allowed.
        TypeError: When a keyword is unknown. The message suggests the nearest one.
        OSError: When a link file cannot be read.

    Example:
        >>> import gymnasium as gym
        >>> from ehrx_gym import Action
        >>> envs = gym.make_vec("EHReceiverARQ-v0", num_envs=3, channel=1.0)  # every sample decodes
        >>> observations, info = envs.reset(seed=0, options={"state": (9, 0, 0)})
        >>> actions = [Action.IDLE, Action.SAMPLE, Action.SAMPLE_ACK]
        >>> observations, rewards, terminated, truncated, info = envs.step(actions)
        >>> rewards.tolist(), info["energy_spent"].tolist()
        ([0.0, 1.0, 1.0], [0, 6, 7])
    """

    _change_at: Ints | None = None  # the clock at which each link is drawn again, if links change

    spec: Any = PlainSpec()

    def __init__(
        self,
        num_envs: int = 1,
        *,
        max_episode_steps: int | None = None,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        link: Any = None,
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
        super().__init__(num_envs, max_episode_steps, autoreset_mode, setup.observe.space)
        self.metadata = ReceiverEnv.metadata | self.metadata | {"render_modes": ["ansi", "rgb_array"]}
        count = self.num_envs
        self.render_mode = render_mode
        self._renderers: list[Renderer] = []
        if render_mode is not None:
            from ehrx_gym import rendering

            self.render_mode = mode = checks.choice("render_mode", render_mode, self.metadata["render_modes"])
            self._renderers = [rendering.Renderer(setup.links, mode) for _ in range(count)]
        self._batch = Batch(setup.stack, count, setup.conditions)
        self._position = np.zeros(count, dtype=np.int64)  # in a replayed trace
        if setup.change_every:
            self._change_at = np.zeros(count, dtype=np.int64)

    def __getstate__(self) -> dict[str, Any]:
        batch = self._batch
        return vars(self) | {"_batch": (batch.receiver, batch.regime, batch.aux, batch.hidden, batch.link)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = pickles.vector_environment(state)
        batch = Batch(state["_setup"].stack, state["num_envs"], state["_setup"].conditions)
        batch.receiver, batch.regime, batch.aux, batch.hidden, batch.link = state["_batch"]
        vars(self).update(state, _batch=batch)

    @property
    def link(self) -> Link:
        """The `Link` of every environment. A batch over several links raises `AttributeError`."""
        if self._setup.several:
            raise AttributeError("this batch plays several links; environment j is on links[link_index[j]]")
        return self._setup.links[0]

    @property
    def links(self) -> tuple[Link, ...]:
        """Every `Link` that can be played, as a tuple. Without the keyword `links` it holds only `link`."""
        return self._setup.links

    @property
    def link_index(self) -> Ints:
        """An array with, for each environment, the index in `links` of the link that plays its next slot."""
        return np.full(self.num_envs, self._batch.link, dtype=np.int64)

    @property
    def drop_penalty(self) -> float:
        """The price of a drop in the reward, in decoded packets."""
        return self._setup.drop_penalty

    def reset(
        self, *, seed: Any = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        """Start an episode in every environment, or in some of them.

        Args:
            seed: A whole number seeds the batch as a whole, so batches with different seeds share no random
                numbers. (`SyncVectorEnv` gives environment j the seed `seed + j` instead.) A list with a seed
                or None for each environment gives each seeded one exactly the run of a `ReceiverEnv` with
                that seed, and steps more slowly. None carries on with the current random numbers.
            options: None, or a dict with any of these keys, which hold for this reset alone.

                - "state", "link_index" and "trace_start" are as for `ReceiverEnv.reset`. Each is one value
                  for the whole batch, or a list with one for each environment.
                - "reset_mask" is a boolean array of shape `(num_envs,)` that marks the environments to reset.
                  At least one must be marked, and all at the first reset.

        Returns:
            The pair `(observations, info)` for the whole batch, with an array under each key of the info.

        Raises:
            ValueError: When the seed or an option is not valid.
            gymnasium.error.ResetNeeded: When the first reset leaves out some environments.
        """
        given = self._setup.reset_options(options, self.num_envs)
        chosen, seeded = self._begin_reset(seed, options)
        self._position[seeded] = 0
        if given.trace_start is not None:
            self._position[chosen] = given.trace_start[chosen]
        self._restart(chosen, self._draw(chosen), given)
        nothing = np.zeros(self.num_envs, dtype=np.int64)
        regret = None if self._meters is None else np.zeros(self.num_envs)
        observations, info = self._report(infos.Played(self._batch.link, nothing, nothing.copy(), regret))
        return observations, info if chosen.all() else infos.only(info, chosen)

    def step(self, actions: Any) -> tuple[Array, Floats, Bools, Bools, dict[str, Any]]:
        """Play one slot in every environment.

        Args:
            actions: An integer from 0 to 3 for each environment, with shape `(num_envs,)`.

        Returns:
            The tuple `(observations, rewards, terminated, truncated, info)`, with one entry per environment
            in each array. No episode is ever terminated. The info has an array under each key of
            `ReceiverEnv.step`. An environment that is only reset in this step reports a reward of 0 and no
            events, so sums over steps need no correction.

        Raises:
            ValueError: When the actions have the wrong shape, type or range, or one is masked under
                `on_invalid="raise"`. The error is also a `gymnasium.error.InvalidAction`.
            gymnasium.error.ResetNeeded: When `reset` has not been called, or a truncated environment has not
                been reset under `autoreset_mode="Disabled"`.
        """
        setup, batch = self._setup, self._batch
        actions = self._checked(actions)
        ended = self._ended()
        if setup.raises:
            self._refuse_masked(actions, ended)
        links, pairs = batch.link, None
        if self._meters is not None:
            self._meters.prepare(links if ended is None else self.link_index[~ended])
            pairs = setup.stack.first_state.plus(links, batch.states()) * self._actions + actions
        draws = self._draw()
        regimes, amounts = self._arrive(batch.regime, draws, ended, restart=False)
        codes = batch.play(actions, draws, regimes, amounts)
        self._clock += 1
        lost = None if self._meters is None else self._meters.count(batch.hidden, pairs, ended)
        played = infos.Played(links, codes, amounts, lost)
        if self._change_at is not None and (due := self._change_at == self._clock).any():
            batch.move(due, setup.conditions.next_link(draws))
            self._change_at += due * setup.change_every
        if self._renderers:
            slots = np.array([codes, amounts, batch.states(), self.link_index]).T.tolist()
            for renderer, slot in zip(self._renderers, slots, strict=True):
                renderer.add(*slot)
        if ended is not None:  # for these, this step is the reset
            self._restart(ended, draws)
            played = played.reset(ended, batch.link)
        observations, info = self._report(played)
        terminated, truncated = np.zeros(self.num_envs, dtype=bool), np.zeros(self.num_envs, dtype=bool)
        if self._first_deadline <= self._clock:
            truncated = self._deadline <= self._clock
            if self.autoreset_mode is AutoresetMode.SAME_STEP:
                final = infos.final(observations, info, truncated)
                self._restart(truncated, self._draw(truncated))
                observations, info = self._report(played.reset(truncated, batch.link))
                info |= final
        return observations, setup.rewards.take(played.codes), terminated, truncated, info

    def action_masks(self) -> Bools:
        """Tell which actions are feasible now in each environment.

        Returns:
            A boolean array of shape `(num_envs, 4)`.

        Raises:
            gymnasium.error.ResetNeeded: When `reset` has not been called.
        """
        if self._clock < 0:
            raise reset_needed("action_masks()")
        return self._setup.stack.packed_masks.take(self._batch.rows()).view(bool).reshape(-1, 4)

    def _link_of(self, index: int) -> int:
        """`link_index[index]`, without making that array."""
        return int(self._batch.link[index]) if np.ndim(self._batch.link) else 0

    def render(self) -> tuple[Any, ...] | None:
        """Draw the current state and the latest slots of each environment.

        Returns:
            A tuple with one frame of `ReceiverEnv.render` per environment, or None without a render mode.

        Raises:
            gymnasium.error.ResetNeeded: When there is a render mode and `reset` has not been called.
        """
        if self._renderers and self._clock < 0:
            raise reset_needed("render()")
        return tuple(renderer.render() for renderer in self._renderers) or None

    def _draw(self, chosen: Bools | None = None) -> Floats:
        return self._streams.draw(self.np_random, self._setup.conditions.width, chosen)

    def _arrive(self, regimes: Ints, draws: Floats, marked: Bools | None, restart: bool) -> tuple[Ints, Ints]:
        """The next regimes and amounts. A restart uses the `marked` ones, and a step the others."""
        if (recording := self._setup.recording) is None:
            return self._batch.arrivals(regimes, draws[1])
        arrivals = recording.at(self._position)
        self._position += 1 if marked is None else marked == restart
        return arrivals

    def _restart(self, chosen: Bools, draws: Floats, given: Chosen = _NO_OPTIONS) -> None:
        setup, batch = self._setup, self._batch
        if setup.several:
            batch.move(
                chosen, setup.conditions.first_link(draws) if given.link_index is None else given.link_index
            )
        if self._change_at is not None and setup.change_every:
            self._change_at[chosen] = self._clock + setup.change_every
        before = np.full(self.num_envs, setup.conditions.harvest.first)
        batch.start(chosen, draws, *self._arrive(before, draws, chosen, restart=True), given.state)
        self._count_from_now(chosen)
        if self._renderers:
            starts = np.array([batch.states(), self.link_index]).T.tolist()
            for index in np.flatnonzero(chosen):
                self._renderers[index].start(*starts[index])

    def _report(self, played: infos.Played) -> tuple[Array, dict[str, Any]]:
        """The present observations, and the `info` of what led to them."""
        return self._setup.observe(self._batch.states()), infos.of(self._setup, played, self.action_masks())

    def _refuse_masked(self, actions: Ints, ended: Bools | None) -> None:
        masked = ~self._setup.stack.allowed.take(self._batch.rows() * 4 + actions)
        for index in np.flatnonzero(masked if ended is None else masked & ~ended):
            link, state = self._link_of(int(index)), int(self._batch.states()[index])
            raise self._setup.masked_error(link, state, int(actions[index]), f" of environment {index}")


def autoreset_mode_of(envs: VectorEnv[Any, Any, Any]) -> Any:
    """The autoreset mode of any vector environment."""
    # SyncVectorEnv keeps its mode in a metadata dict that other instances can overwrite.
    return getattr(envs.unwrapped, "autoreset_mode", envs.metadata.get("autoreset_mode"))
