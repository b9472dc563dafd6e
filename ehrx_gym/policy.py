"""Stationary policies as tables of action probabilities, and their file format."""

import json
import warnings
from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ehrx_gym import link as links
from ehrx_gym.base import checks, files
from ehrx_gym.base.arrays import Array, Bools, Floats, Ints, over_actions
from ehrx_gym.base.display import Displayed
from ehrx_gym.chains.layout import layout_of
from ehrx_gym.chains.tables import compile_link, true_tables
from ehrx_gym.link import Link
from ehrx_gym.slot import ON_INVALID, Action, highest_feasible
from ehrx_gym.stepping.observations import Observer, states_of
from ehrx_gym.stepping.walk import cumulative, pick

_FORMAT, _VERSION = "ehrx-policy", 2
SUM_TOLERANCE = 1e-5  # admits a float32 softmax
SAME_ANSWER = 1e-4  # how far two answers for one state may differ in a probability
HALF_PRECISION = 0.02  # how far rounding can move a probability in float16 or bfloat16
_REPEATS, _MOST_REPEATED = 12, 1000  # how often from_callable asks again, per state and in all


class RandomAgentWarning(RuntimeWarning):
    """An agent draws its actions, so its table holds one draw per state and not its probabilities."""


class Policy(Displayed):
    """A stationary policy, as a table of the probability of each action in each state of a link.

    `evaluate` gives its exact metrics, and `predict` plays it in an environment. The table cannot be changed.
    Two policies are equal when their links and tables are. A notebook displays a policy as its map and rules.

    Args:
        link: The `Link` that the policy is for.
        probabilities: An array indexed by the components of the state and then by the action, so of shape
            `(*link.state_shape, 4)`. That is (16, 4, 2, 4) on the default link. The four probabilities of
            each state must sum to 1, to within 1e-5.
        on_invalid: What to do with probability on a masked action. "raise" refuses it, and "idle" moves it to
            `Action.IDLE`, as the environment does.
        seed: The seed for the random draws of `predict`. With None they differ on every run.

    Raises:
        TypeError: When `link` is not a `Link`.
        ValueError: When the table has the wrong shape, a state's entries are not a distribution, or a masked
            action has probability under `on_invalid="raise"`.

    Example:
        >>> import numpy as np
        >>> from ehrx_gym import Action, Link, Policy, evaluate
        >>> link = Link()
        >>> table = np.zeros((*link.state_shape, 4))
        >>> table[..., Action.SAMPLE] = 1  # sample wherever that is feasible, and never acknowledge
        >>> policy = Policy(link, table, on_invalid="idle")
        >>> round(evaluate(policy).throughput, 4)
        0.246
    """

    def __init__(
        self, link: Link, probabilities: ArrayLike, *, on_invalid: str = "raise", seed: int | None = None
    ) -> None:
        on_invalid = checks.choice("on_invalid", on_invalid, ON_INVALID)
        self._link = links.require_link(link)
        self._probabilities = _validated(link, probabilities, on_invalid)
        self._probabilities.flags.writeable = False
        self.seed(seed)

    @property
    def link(self) -> Link:
        """The link that the policy is for."""
        return self._link

    @property
    def probabilities(self) -> Floats:
        """The read-only table, indexed by the components of the state and then by the action."""
        return self._probabilities

    def seed(self, seed: int | None) -> None:
        """Restart the random draws of `predict`.

        Args:
            seed: A whole number of at least 0, or None for draws that differ on every run. The draws are
                independent of those of an environment with the same seed.
        """
        # The extra word keeps these draws apart from those of an environment with the same seed.
        self._rng = None if seed is None else np.random.default_rng([seed, 0x706F6C])

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = False,
        *,
        action_masks: Any = None,
        mode: str | None = None,
    ) -> tuple[Array, None]:
        """Choose an action for one observation or for a batch, as a stable-baselines3 model does.

        Args:
            observation: An observation of the policy's own link, or a batch of them. Its form ("state",
                "index" or "features") is recognised, also after `FlattenObservation` or `MaskInObservation`.
            state: Ignored. It is accepted for compatibility with stable-baselines3.
            episode_start: Ignored likewise.
            deterministic: Whether to take the likeliest action instead of drawing one. That changes a policy
                that randomises, so an optimum under a throughput floor can then miss its floor. The
                `evaluate_policy` of stable-baselines3 passes True by default.
            action_masks: Ignored, since a policy never chooses a masked action.
            mode: The form of the observation, or None to recognise it. A batch of as many indices as a state
                has components looks like one state, and needs `mode="index"`.

        Returns:
            The pair `(action, None)`. The action is an integer array, with no axis for one observation and
            with one entry per observation for a batch.

        Raises:
            ValueError: When the observation is not one of the policy's link.

        Example:
            >>> from ehrx_gym import Link, myopic
            >>> actions, _ = myopic(Link()).predict([(0, 0, 0), (6, 0, 0), (15, 0, 0)])
            >>> actions.tolist()
            [0, 2, 3]
        """
        if isinstance(observation, Mapping):
            keys = [key for key in ("observation", "observations", "obs") if key in observation]
            observation = observation[keys[0]] if keys else observation
        rows = self._probabilities.reshape(-1, 4)[
            states_of(layout_of(self._link), off_device(observation), mode)
        ]
        if deterministic:
            return np.asarray(rows.argmax(axis=-1)), None
        self._rng = self._rng or np.random.default_rng()  # only now, since most policies never draw
        return pick(cumulative(rows), self._rng.random(rows.shape[:-1])), None

    @classmethod
    def from_callable(
        cls,
        link: Link,
        fn: Callable[..., Any],
        *,
        observation: str = "state",
        with_mask: bool = False,
        on_invalid: str = "idle",
    ) -> "Policy":
        """Make the policy of an agent by asking the agent what it does in every state.

        An agent that draws its actions at random must return its probabilities, since one draw in each state
        would be a different policy. To catch that, up to 1,000 calls are repeated. For a torch module or a
        stable-baselines3 model, `score` makes the table too.

        Args:
            link: The `Link` whose states to ask about.
            fn: The agent, called as `fn(obs)`. It returns an action, four probabilities, or the pair
                `(action, state)` of stable-baselines3. These may be tensors on any device.
            observation: The form of `obs`, which is "state", "index" or "features" as in the environment.
            with_mask: Whether to call `fn(obs, mask)` instead, with the action mask as four booleans.
            on_invalid: What to do when the agent chooses a masked action. "idle" replaces it by
                `Action.IDLE`, as the environment does, and "raise" refuses it.

        Returns:
            The agent's policy on `link`.

        Raises:
            ValueError: When the agent returns something else, or chooses a masked action under
                `on_invalid="raise"`.

        Warns:
            RuntimeWarning: When a repeated call gives a different answer.

        Example:
            >>> from ehrx_gym import Link, Policy, evaluate
            >>> policy = Policy.from_callable(Link(), lambda state: 3 if state[0] >= 12 else 2)
            >>> round(evaluate(policy).pdp, 4)
            0.034
        """
        table = answers(feasible(link), Observer(layout_of(link), observation), fn, with_mask)
        return cls(link, table.reshape(*link.state_shape, 4), on_invalid=on_invalid)

    def save(self, path: files.PathLike) -> None:
        """Write the policy and its link as one JSON file.

        The write is atomic, and `load` reads the same table back to the last bit.

        Args:
            path: The file to write.

        Raises:
            OSError: When the file cannot be written.
        """
        files.write_atomically(path, json.dumps(describe(self), separators=(",", ":")) + "\n")

    @classmethod
    def load(cls, path: files.PathLike, link: Link | None = None) -> "Policy":
        """Read a policy, with its link, from a JSON file.

        Args:
            path: A policy file, such as `save` writes.
            link: The `Link` that the policy must have been made for, or None to accept any.

        Returns:
            The policy.

        Raises:
            OSError: When the file cannot be read.
            ValueError: When it is not a valid policy file, or holds a policy for a link other than `link`.

        Example:
            >>> from ehrx_gym import Link, Policy, myopic
            >>> myopic(Link()).save("policy.json")
            >>> Policy.load("policy.json") == myopic(Link())
            True
        """
        text = files.read_text(path)
        try:
            policy = from_description(files.lower_keys(json.loads(text)))
        except (ValueError, RecursionError) as error:
            raise ValueError(f"{path} is damaged or is not a policy file: {error}") from None
        if link is not None:
            require_made_for(link, policy, path)
        return policy

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Policy)
            and self._link == other._link
            and np.array_equal(self._probabilities, other._probabilities)
        )

    def __hash__(self) -> int:
        return hash(self._link)

    def __repr__(self) -> str:
        randomised = int((np.count_nonzero(self._probabilities, axis=-1) > 1).sum())
        return f"<Policy for {self._link}, randomised in {randomised} states>"


def answers(
    masks: Bools, observe: Callable[[Ints], Array], fn: Callable[..., Any], with_mask: bool
) -> Floats:
    """What a function does in each state, as [state, action], with any masked actions still in it."""

    def ask(state: int) -> Array:
        obs = observe(np.array([state]))[0]
        return _as_row(fn(obs, masks[state].copy()) if with_mask else fn(obs), obs, masks.shape[1])

    table = np.zeros(masks.shape)
    for state in range(len(masks)):
        table[state] = ask(state)
    for state in asked_again(masks):
        if disagree(ask(state), table[state], masks[state]):
            warnings.warn(
                f"the agent gave two different answers for {observe(np.array([state]))[0]!r}, so the result "
                "is for one random draw per state and not for the agent; return its "
                f"{in_words(masks.shape[1])} probabilities, or make it deterministic. If the agent has "
                "memory, measure it with wrappers.RegretMeter",
                RandomAgentWarning,
                stacklevel=3,
            )
            break
    return table


def asked_again(masks: Bools) -> list[int]:
    """The states in which to ask an agent again, in order, to see whether it draws its actions."""
    choices = np.random.default_rng(0).permutation(np.flatnonzero(masks.sum(axis=1) > 1))
    return list(np.resize(choices, min(_REPEATS * len(choices), _MOST_REPEATED)).tolist())


def disagree(first: Array, second: Array, masks: Bools, tolerance: float = SAME_ANSWER) -> bool:
    """Whether two rows or tables of probabilities differ, once masked actions play the first feasible."""
    return bool((np.abs(first - second) * (masks & (masks.cumsum(axis=-1) > 1))).max() > tolerance)


def myopic(link: Link) -> Policy:
    """Make the myopic policy, which spends energy as soon as it can.

    It takes the highest-numbered feasible action. So it samples whenever the battery allows, and sends an
    acknowledgement (ACK) as early as it can. It is the baseline from which the gap closed is measured.

    Args:
        link: The `Link` to make the policy for.

    Returns:
        A deterministic `Policy`.

    Example:
        >>> from ehrx_gym import Link, evaluate, myopic
        >>> round(evaluate(myopic(Link())).pdp, 4)
        0.0837
    """
    return from_actions(link, highest_feasible(feasible(link)))


def uniform(link: Link) -> Policy:
    """Make the random policy, under which every feasible action is equally likely.

    Args:
        link: The `Link` to make the policy for.

    Returns:
        A `Policy`.

    Example:
        >>> from ehrx_gym import Link, uniform
        >>> uniform(Link()).probabilities[6, 0, 0].tolist()  # 6 quanta pay for IDLE or SAMPLE
        [0.5, 0.0, 0.5, 0.0]
    """
    masks = feasible(link)
    return Policy(link, (masks / masks.sum(axis=1, keepdims=True)).reshape(*link.state_shape, 4))


def feasible(link: Link) -> Bools:
    """The mask of every state, in the order of the state numbers."""
    return compile_link(link).masks()


def reachable(link: Link) -> Bools:
    """Whether some policy reaches each state from the first slot, in the order of the state numbers."""
    from ehrx_gym.chains.process import reachable_process  # loads SciPy

    tables, layout = true_tables(link), layout_of(link)
    return np.isin(np.arange(layout.size), tables.seen(reachable_process(tables).states, layout))


def observations(link: Link, mode: str) -> Array:
    """The observation of every state, in the order of the state numbers."""
    layout = layout_of(link)
    return Observer(layout, mode)(np.arange(layout.size))


def from_actions(link: Link, actions: Ints, on_invalid: str = "raise") -> Policy:
    """The deterministic policy with these actions, in the order of the state numbers."""
    return Policy(link, np.eye(4)[actions].reshape(*link.state_shape, 4), on_invalid=on_invalid)


def carried(policy: Policy, link: Link) -> Policy:
    """What `policy` does on another link.

    It ignores the components that it lacks, and reads a count beyond its table as the highest that it
    knows. An action that `link` masks idles, as in the environment.
    """
    ours, theirs = links.components(require_policy(policy).link), links.components(links.require_link(link))
    table = policy.probabilities
    for axis, name in list(enumerate(ours))[:2:-1]:
        if (table == table.take([0], axis)).all():  # a component that it never reads is as good as lacking
            table = table.take([0], axis).squeeze(axis)
            del ours[name]
    for name, size in ours.items():
        if name not in theirs:
            raise ValueError(
                f"the policy acts on {name!r}, which the other link does not show (it shows "
                f"{', '.join(theirs)}); use a policy made for a link without it"
            )
        if name == "skipped" and size > theirs[name]:
            raise ValueError(f"the policy has a memory of {size}; give the other link at least as much")
        if name not in ("battery", "skipped") and size != theirs[name]:
            raise ValueError(
                f"{name!r} has {size} values for the policy and {theirs[name]} on the other link; "
                "they must agree, so solve or train for that link"
            )
    grids = dict(zip(theirs, np.indices(link.state_shape, sparse=True), strict=True))
    table = table[tuple(np.minimum(grids[name], size - 1) for name, size in ours.items())]
    return Policy(link, np.broadcast_to(table, (*link.state_shape, 4)), on_invalid="idle")


def require_policy(policy: Any) -> Policy:
    """`policy`, if it is one."""
    if not isinstance(policy, Policy):
        raise TypeError(
            f"expected a Policy, got {type(policy).__name__}; "
            "Policy.from_callable(link, fn) tabulates an agent, a solution has .policy, and "
            "mdp.evaluate(model, policy) takes a policy of an mdp.Model"
        )
    return policy


def require_made_for(link: Link, policy: Policy, path: files.PathLike) -> None:
    """Refuse a policy, read from `path`, that was made for another link."""
    if link != policy.link:
        raise ValueError(
            f"{path} is a policy for another link (it differs in "
            f"{', '.join(links.differences(link, policy.link))}); use it on its own link, "
            "solve or train for this one, or score it here with evaluate(policy, link=...) in Python"
        )


def describe(policy: Policy) -> dict[str, Any]:
    """The policy as plain data for JSON; `from_description` reads it back."""
    table = policy.probabilities.astype(object)
    table[policy.probabilities == 0], table[policy.probabilities == 1] = 0, 1  # shorter than 0.0 and 1.0
    link = links.describe(policy.link)
    return {
        "format": _FORMAT,
        "version": links.format_version(policy.link),
        "link": link,
        "probabilities": table.tolist(),
    }


def from_description(document: Any) -> Policy:
    """The policy that plain data describes."""
    files.check_format(document, _FORMAT, _VERSION)
    for key in ("link", "probabilities"):
        if key not in document:
            raise ValueError(f'it has no "{key}"')
    return Policy(links.from_description(document["link"]), document["probabilities"])


def _validated(link: Link, probabilities: ArrayLike, on_invalid: str) -> Floats:
    shape = (*link.state_shape, 4)
    try:
        table = np.array(probabilities, dtype=float, order="C")
    except (TypeError, ValueError, OverflowError):
        raise ValueError(f"probabilities must be an array of numbers with shape {shape}") from None
    if table.shape != shape:
        raise ValueError(f"probabilities must have shape {shape} on this link, got {table.shape}")
    sums = over_actions(np.add, table)[..., None]
    bad = ~((table >= 0) & (np.abs(sums - 1) <= SUM_TOLERANCE))
    if bad.any():
        state = tuple(np.argwhere(bad)[0][:-1].tolist())
        raise ValueError(
            f"the probabilities in state {state} must be at least 0 and sum to 1, "
            f"got {table[state].tolist()}; if these are logits, apply a softmax"
        )
    masked = np.where(feasible(link).reshape(shape), 0.0, table)
    if masked.any():
        if on_invalid == "raise":
            *where, action = np.argwhere(masked)[0].tolist()
            raise ValueError(
                f"{Action(action).name} is masked in state {tuple(where)} but has a probability above 0; "
                'set it to 0, or pass on_invalid="idle" to idle instead as the environment does'
            )
        table -= masked
        table[..., Action.IDLE] += masked.sum(axis=-1)
    # Rows that are already exact stay untouched, so that saving and loading changes no bit.
    return np.where(np.abs(sums - 1) > 1e-14, table / sums, table)


def in_words(count: int) -> str:
    """A number of actions in a message."""
    return dict(enumerate(["one", "two", "three", "four"], 1)).get(count, str(count))


def off_device(value: Any) -> Any:
    """A tensor as plain numbers, whatever its library, device and precision."""
    if isinstance(value, list | tuple):
        return [off_device(item) for item in value]
    return value.tolist() if hasattr(value, "tolist") and not isinstance(value, np.ndarray) else value


def without_memory(answer: Any, count: int) -> Any:
    """The first of stable-baselines3's pair (action, state). Two probabilities are no such pair."""
    is_pair = isinstance(answer, tuple) and len(answer) == 2
    return answer[0] if is_pair and not (count == 2 and isinstance(off_device(answer[1]), Real)) else answer


def _as_row(answer: Any, observation: Any, count: int) -> Array:
    answer = without_memory(answer, count)
    values = np.asarray(off_device(answer)).ravel()
    if values.dtype.kind in "iufb" and values.size == count and (count > 1 or values[0]):
        rounded = SUM_TOLERANCE < abs(values.sum(dtype=float) - 1) < HALF_PRECISION
        # A number in half precision has 11 significant bits at most, whatever type it is handed over in.
        if rounded and not (np.ldexp(np.frexp(values)[0], 11) % 1).any():
            return np.asarray(values.astype(float) / values.sum(dtype=float))
        return values
    if values.dtype.kind in "iuf" and values.size == 1 and values[0] in range(count):
        return np.asarray(np.arange(count) == values[0])
    raise ValueError(
        f"the agent must return an action from 0 to {count - 1} or {in_words(count)} probabilities, "
        f"but for {observation!r} it returned {answer!r}"
    )
