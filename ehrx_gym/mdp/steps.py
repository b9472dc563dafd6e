"""What the single and the vector environment of a model share: their options, and the tables they step on."""

import sys
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import pairwise
from typing import Any

import numpy as np

from ehrx_gym.base import checks
from ehrx_gym.base.arrays import Array, Floats, Ints, narrow
from ehrx_gym.mdp.model import Model, label, require_model
from ehrx_gym.mdp.sampler import Edges, Sampler
from ehrx_gym.slot import ON_INVALID
from ehrx_gym.stepping.options import ActionError, Readings
from ehrx_gym.stepping.tally import Table

# Gymnasium, stable-baselines3 and our own wrappers put these in `info`.
_TAKEN = ("action_mask", "invalid_action", "regret", "mean_regret", "episode", "terminal_observation")
_TAKEN_PREFIXES = ("_", "final_obs", "final_info", "TimeLimit.")


@dataclass(frozen=True, eq=False)
class Steps:
    """A model's tables, arranged so that a step reads few places in memory.

    A *report* is all that a step tells beside its observation: an event, and the mask of the next state. In
    that of a reset the event is −1, and all its metrics are 0.

    A *move* is the number of the next state less that of the present one. Most states of a battery or a queue
    have the same moves and reports as others, and then share their outcomes.
    """

    firsts: Ints  # [pair]: its first outcome; for a masked one, that of the first feasible action
    edges: Edges
    outcomes: Ints  # [outcome]: the move and the report, side by side
    resets: Ints  # [state]: the report of a reset to it
    events: Ints  # [report]
    rewards: Floats  # [report]
    metrics: dict[str, Array]  # [report]
    masks: Array  # [report, action], as int8; the rows are padded to a power of 2, which NumPy copies faster
    starts: Ints  # the states of the first slot
    start_sums: Floats

    def started(self, draws: Any) -> Ints:
        """The state of the first slot, for each uniform draw."""
        return np.asarray(self.starts[np.searchsorted(self.start_sums, draws, side="right")])

    @cached_property
    def sampler(self) -> Sampler:
        """For a batch."""
        return Sampler(self.firsts, self.edges, self.outcomes)


@lru_cache(maxsize=2)
def steps_of(model: Model) -> Steps:
    """The model's."""
    tables, mask, count = model._tables, model.mask, len(model.actions)
    own = np.arange(mask.size).reshape(mask.shape)
    played = np.where(mask, own, own[:, :1] + mask.argmax(axis=1)[:, None]).ravel()
    masks = np.pad(mask, [(0, 0), (0, 2 ** (count - 1).bit_length() - count)]).astype(np.int8)
    _, examples, resets = np.unique(
        masks.view(f"S{masks.shape[1]}")[:, 0], return_index=True, return_inverse=True
    )
    keys = (tables.events + np.int64(1)) * len(examples) + resets[tables.targets]
    distinct = np.union1d(range(len(examples)), keys)
    events, kinds = np.divmod(distinct - len(examples), len(examples))
    starts = np.flatnonzero(tables.first_slot)
    ends = tables.ends[::count]
    moves = tables.targets - np.arange(len(mask), dtype=np.int32).repeat(np.diff(ends))
    outcomes, firsts = _shared(
        narrow(np.stack([moves, distinct.searchsorted(keys)], 1, dtype=np.int32)), ends
    )
    return Steps(
        firsts=tables.ends[played] + (firsts - ends[:-1]).repeat(count),
        edges=Edges.of(tables, played),
        outcomes=outcomes,
        resets=resets,
        events=events,
        rewards=np.append(tables.weighted(model._reward), 0.0)[events],
        metrics={name: np.append(each, each.dtype.type(0))[events] for name, each in tables.metrics.items()},
        masks=masks[examples[kinds]],
        starts=starts,
        start_sums=tables.first_slot[starts].cumsum()[:-1],
    )


def _shared(rows: Ints, ends: Ints) -> tuple[Ints, Ints]:
    """One copy of each distinct run of `rows` between two `ends`, and where each run begins in them."""
    seen: dict[bytes, int] = {}
    runs = enumerate(pairwise(ends.tolist()))
    examples = np.array([seen.setdefault(rows[low:high].tobytes(), run) for run, (low, high) in runs])
    sizes, kept = np.diff(ends), examples == np.arange(len(examples))
    return rows[kept.repeat(sizes)], ((sizes * kept).cumsum(dtype=np.int32) - sizes)[examples]


class ModelSetup:
    """An environment's validated keywords, and the tables that follow from them."""

    def __init__(self, model: Any, observation: str | None, on_invalid: str, render_mode: Any = None) -> None:
        if model is None:
            raise TypeError(
                'EHModel-v0 needs a model, as in gym.make("EHModel-v0", model=models.queue()), or for a '
                "Minari dataset recover_environment(model=...)"
            )
        if render_mode is not None:  # stable-baselines3 offers one, and does without after a TypeError
            raise TypeError("a model's environment draws no frames; leave render_mode out")
        self.model = require_model(model)
        for name in model.metrics:
            if name in _TAKEN or name.startswith(_TAKEN_PREFIXES):
                raise ValueError(f"the metric {name!r} would clash with another key of info; rename it")
        self.raises = checks.choice("on_invalid", on_invalid, ON_INVALID) == "raise"
        self.observe, self.steps = model._observer(observation), steps_of(model)
        if (
            observation is None
            and np.any(getattr(self.observe.space, "start", 0))
            and "stable_baselines3" in sys.modules
        ):
            warnings.warn(
                'stable-baselines3 cannot take the observation "state" with a component below 0; give '
                'observation="features", or observation="state" for another library',
                stacklevel=2,
            )

    def __reduce__(self) -> tuple[Any, ...]:
        return ModelSetup, (self.model, self.observe.mode, "raise" if self.raises else "idle")

    @property
    def reward_weights(self) -> dict[str, float]:
        """The reward, as weights of the keys of `info`."""
        return self.model._reward

    def readings(self, source: Readings, floor: float | None) -> Table:
        """The table that a regret meter's `source` gives."""
        return source(self, floor)

    def chosen_start(self, options: Mapping[str, Any] | None, count: int | None) -> Any:
        """The number of the option "state", or one for each of `count` environments, or None."""
        checks.known_names(
            "reset option", options or {}, ["state"] if count is None else ["state", "reset_mask"]
        )
        if "state" not in (options or {}):
            return None
        state = (options or {})["state"]
        try:
            return self.model.index(state)
        except ValueError as error:
            if count is None or not isinstance(state, list | np.ndarray):
                raise
            if len(state) != count:
                raise ValueError(
                    f"{error}; give one state, or a list with one for each of the {count} environments"
                ) from None
        return np.array([self.model.index(each) for each in state])

    def masked_error(self, state: int, action: int, where: str = "") -> ActionError:
        """The error for a masked action under on_invalid="raise"."""
        model = self.model
        names = [
            label(each) + ("" if label(each) == str(number) else f" (number {number})")
            for number, each in enumerate(model.actions)
        ]
        feasible = ", ".join(names[each] for each in np.flatnonzero(model.mask[state]))
        return ActionError(
            f"{names[action]} is masked in state {model.states[state]!r}{where}, which allows "
            f'{feasible}; choose by info["action_mask"], or make the environment with on_invalid="idle"'
        )
