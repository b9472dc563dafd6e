"""Logged slots, as the arrays that learners and estimators take."""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ehrx_gym.base.arrays import Array, Bools, Floats, Ints
from ehrx_gym.link import Link
from ehrx_gym.mdp import Model, evaluation
from ehrx_gym.offline.tasks import Task

_VERSION = 1  # of a pickle


class Coverage(NamedTuple):
    """How well logged data suits a target policy, as `Data.coverage` returns it.

    Attributes:
        share: The share of the target's exact occupation that is on pairs of a state and an action which
            occur in the data, from 0 to 1.
        largest_ratio: The largest ratio of the target's exact occupation of a pair to the behaviour policy's.
            It is also known as the concentrability coefficient. It does not depend on the draws, and is
            infinite if the target has a pair whose occupation under the behaviour policy is 0.

    Example:
        >>> from ehrx_gym import Link, myopic, offline
        >>> share, ratio = offline.collect(Link(), myopic(Link())).coverage(myopic(Link()))
        >>> print(f"{share:.3f} {ratio:.3f}")
        1.000 1.000
    """

    share: float
    largest_ratio: float


@dataclass(frozen=True, eq=False, repr=False)
class Data:
    """The logged slots of a behaviour policy, as `collect` returns them.

    Each array has one entry or row for each slot, with one episode after another, and `len` gives their
    number. An array is made when it is first read. No episode terminates, so an estimator should go on from
    the next state of a truncated slot too.

    Attributes:
        model: The `mdp.Model`. Give it to `mdp.evaluate` for the true values.
        policy: The behaviour policy, as an array [state, action] of probabilities.
        link: The `Link`, or None if the data was collected on a model.
        observation: The form of the observations.
        episode_slots: The length of an episode, or None for one continuing run.

    Example:
        >>> from ehrx_gym import mdp, models, offline
        >>> model = models.queue()
        >>> data = offline.collect(model, offline.mix(model, mdp.solve(model).policy, 0.5), slots=500)
        >>> data
        <Data of 500 slots in one run, with "features" observations of a model of 234 states>
        >>> bool((data.action_probabilities == data.policy[data.states, data.actions]).all())
        True
    """

    model: Model
    policy: Floats
    link: Link | None
    observation: str
    episode_slots: int | None
    _log: Ints  # each slot's pair, next state and event, as in `mdp.tables`

    @cached_property
    def states(self) -> Ints:
        """The number in `model.states` of the state in which each slot began."""
        return np.asarray(self._log[0] // len(self.model.actions), np.int64)

    @cached_property
    def next_states(self) -> Ints:
        """The number of the state to which each slot led, also at the end of an episode."""
        return np.array(self._log[1], np.int64)

    @cached_property
    def observations(self) -> Array:
        """The observations of `states`."""
        return self._task.observations(self.observation).take(self.states, axis=0)

    @cached_property
    def next_observations(self) -> Array:
        """The observations of `next_states`."""
        return self._task.observations(self.observation).take(self.next_states, axis=0)

    @cached_property
    def actions(self) -> Ints:
        """The number in `model.actions` of each action. None of them is masked."""
        return np.asarray(self._log[0] - len(self.model.actions) * self.states)

    @cached_property
    def action_probabilities(self) -> Floats:
        """The probability that the behaviour policy had of the action that it took."""
        return np.asarray(self.policy.take(self._log[0]))

    @cached_property
    def masks(self) -> Bools:
        """Which actions were feasible in `states`, as a boolean array [slot, action]."""
        return self.model.mask.take(self.states, axis=0)

    @cached_property
    def next_masks(self) -> Bools:
        """The same for `next_states`."""
        return self.model.mask.take(self.next_states, axis=0)

    @cached_property
    def rewards(self) -> Floats:
        """The reward of each slot."""
        return np.asarray(self.model._tables.weighted(self.model._reward).take(self._log[2]))

    @cached_property
    def metrics(self) -> dict[str, Array]:
        """An array for each of the model's metrics, by name."""
        events = self._log[2].astype(np.intp)
        return {name: values.take(events) for name, values in self.model._tables.metrics.items()}

    @cached_property
    def truncations(self) -> Bools:
        """True for the last slot of each episode, and so for the last slot of the data."""
        ends = np.zeros(len(self), dtype=bool)
        ends[self._length - 1 :: self._length] = ends[-1] = True
        return ends

    def coverage(self, target: Any, *, discount: float | None = None) -> Coverage:
        """Tell how well the data covers the states and actions of another policy.

        Both policies' occupations are those of one whole episode or, for a continuing run, of the long run.

        Args:
            target: The other policy, in any form that `collect` takes.
            discount: A discount for the target's occupation, as for `mdp.evaluate`, or None. The behaviour
                policy's is never discounted, since the data has all of its slots alike.

        Returns:
            The `Coverage`.

        Raises:
            TypeError: When the policy has none of those forms.
            ValueError: When the policy does not fit the model, or the discount is out of range.

        Example:
            >>> from ehrx_gym import Link, myopic, offline, optimal
            >>> data = offline.collect(Link(), myopic(Link()))
            >>> data.coverage(optimal.best_reward(Link()).policy).largest_ratio
            inf
        """
        discount, table = evaluation.checked_discount(discount), self._task.table(target)
        wanted = evaluation.of_table(self.model, table, discount, self.episode_slots, tiny=True).occupation
        logged = evaluation.of_table(self.model, self.policy, None, self.episode_slots, tiny=True).occupation
        unseen = wanted.flatten()
        unseen[self._log[0]] = 0.0
        with np.errstate(divide="ignore", over="ignore"):
            ratios = wanted[wanted > 0] / logged[wanted > 0]
        return Coverage(float(1 - unseen.sum() / wanted.sum()), float(ratios.max()))

    def to_minari(self, dataset_id: str, **metadata: str) -> Any:
        """Write the data as a Minari dataset, which needs the extra `offline`.

        It goes into Minari's folder, which is `~/.minari/datasets` unless the environment variable
        `MINARI_DATASETS_PATH` names another. If writing fails, nothing of the dataset is left.

        An episode's `infos` have one entry more than it has slots. Those of "action_mask" and "state_number"
        belong to the observations. Those of "action_probability" and of each metric belong to the slot that
        led to the observation, so their first entry is only a 1 or a 0.

        The reference scores are the exact expected returns of one whole episode, or of the continuing run.
        `ref_min_score` is that of the uniform policy, and `ref_max_score` that of `mdp.solve(model).policy`.

        A link's dataset can `recover_environment()`. Minari's JSON cannot hold a model, so a model's dataset
        needs it back, as in `recover_environment(model=model)`.

        Args:
            dataset_id: The id, such as "ehrx/mine-v0". It ends in a version, and may begin with a namespace.
            **metadata: Texts for any of Minari's `algorithm_name`, `author`, `author_email`, `code_permalink`
                and `description`.

        Returns:
            The `minari.MinariDataset`.

        Raises:
            ModuleNotFoundError: When Minari or h5py is not installed.
            ValueError: When the id is not valid or exists already, or a metric's name cannot be a key of the
                infos.
            TypeError: When a keyword is unknown.

        Warns:
            RuntimeWarning: When the optimal policy's return is no higher than the uniform one's, or the
                last episode is shorter than the others.

        Example:
            >>> from ehrx_gym import Link, offline, uniform
            >>> data = offline.collect(Link(), uniform(Link()), slots=300, episode_slots=100)
            >>> data.to_minari("ehrx/uniform-v0").total_episodes
            3
        """
        from ehrx_gym.offline import minari_writer  # loads Minari

        return minari_writer.write(self, dataset_id, metadata)

    @property
    def _task(self) -> Task:
        return Task(self.model, self.link)

    @property
    def _length(self) -> int:
        """Of a whole episode."""
        return self.episode_slots or len(self)

    def __len__(self) -> int:
        return int(self._log.shape[1])

    def __repr__(self) -> str:
        form = "one run" if self.episode_slots is None else f"episodes of {self.episode_slots:,}"
        return (
            f'<Data of {len(self):,} slots in {form}, with "{self.observation}" observations of a '
            f"{'model' if self.link is None else 'link'} of {len(self.model.states):,} states>"
        )

    def __getstate__(self) -> dict[str, Any]:
        return {"version": _VERSION} | {each.name: getattr(self, each.name) for each in fields(self)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state["version"] > _VERSION:
            raise ValueError("this data was pickled by a later release of ehrx-gym; upgrade it")
        vars(self).update({each.name: state[each.name] for each in fields(self)})


def bytes_per_slot(data: Data) -> int:
    """What a slot takes once every array has been read."""
    names = [name for name, member in vars(Data).items() if isinstance(member, cached_property)]
    arrays = [
        data._log,
        *data.metrics.values(),
        *(getattr(data, name) for name in names if name != "metrics"),
    ]
    return sum(each.nbytes for each in arrays) // len(data)
