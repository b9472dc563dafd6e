"""Distributions of the harvest. Each reduces to a chain of regimes; an i.i.d. harvest has one regime."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NoReturn, TypeAlias

from ehrx_gym.base import checks

MAX_REGIMES = 256


class Amounts(dict[int, float]):
    """A frozen, validated {amount: probability}, sorted by amount. As a dict, it fits in a JSON EnvSpec."""

    def __init__(self, distribution: Any) -> None:
        distribution = dict(distribution)  # dataclasses.asdict gives pairs
        amounts = [checks.whole("a harvest amount", _key_as_number(key)) for key in distribution]
        if len(set(amounts)) < len(amounts):
            raise ValueError(f"a harvest amount is given twice in {distribution}; merge the entries")
        chances = checks.distribution("harvest probabilities", distribution.values())
        super().__init__(sorted(zip(amounts, chances, strict=True)))

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(tuple(self.items()))

    def __reduce__(self) -> tuple[Any, ...]:
        return Amounts, (dict(self),)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().update(state["_law"])  # pickled when this was no dict

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise TypeError("a link's harvest cannot be changed; use dataclasses.replace(link, harvest=...)")

    __setitem__ = __delitem__ = __ior__ = clear = pop = popitem = setdefault = update = _refuse


@dataclass(frozen=True)
class Bernoulli:
    """A harvest in which each slot brings either a fixed amount of energy or none.

    Slots are independent. For more than one amount, give `Link` a dict `{amount: probability}`.

    Args:
        rate: The probability that energy arrives in a slot.
        amount: The quanta that then arrive, a whole number of at least 0.

    Raises:
        ValueError: When a value is outside its range.

    Example:
        >>> from ehrx_gym import Bernoulli, Link
        >>> Link(harvest=Bernoulli(rate=0.25, amount=8)) == Link(harvest={0: 0.75, 8: 0.25})
        True
    """

    rate: float = 0.6
    amount: int = 6

    def __post_init__(self) -> None:
        object.__setattr__(self, "rate", checks.probability("the harvest rate", self.rate))
        object.__setattr__(self, "amount", checks.whole("the harvest amount", self.amount))


@dataclass(frozen=True)
class MarkovHarvest:
    """A harvest that moves between regimes, such as shade and sun, as a Markov chain.

    Between two slots the regime moves by `transition`, and the harvest is then drawn from the new regime's
    distribution. The receiver sees that regime as a component of the state, together with the battery that
    holds this harvest. So the observed regime is that of the latest harvest. The first regime is drawn from
    the chain's stationary distribution.

    Args:
        transition: A square matrix, in which `transition[m][n]` is the probability that regime n follows
            regime m. Each row sums to 1, and every regime must be reachable from every other.
        regimes: For each of 1 to 256 regimes, the distribution of the quanta that arrive in a slot, as a
            `Bernoulli` or a dict `{amount: probability}`.

    Raises:
        ValueError: When the matrix or a distribution breaks one of these rules.

    Example:
        >>> from ehrx_gym import Bernoulli, Link, MarkovHarvest
        >>> shade, sun = Bernoulli(rate=0.2, amount=4), {3: 0.5, 8: 0.5}
        >>> harvest = MarkovHarvest([[0.9, 0.1], [0.25, 0.75]], [shade, sun])
        >>> Link(harvest=harvest).state_shape  # the last component is the regime
        (16, 4, 2, 2)
    """

    transition: Sequence[Sequence[float]]
    regimes: Sequence[Bernoulli | Mapping[int, float]]

    def __post_init__(self) -> None:
        if not isinstance(self.regimes, Sequence) or not 0 < len(self.regimes) <= MAX_REGIMES:
            raise ValueError(f"regimes must be a list of 1 to {MAX_REGIMES} harvest distributions")
        regimes = tuple(_as_iid(regime) for regime in self.regimes)
        rows = checks.transition("regime", self.transition, len(regimes))
        object.__setattr__(self, "regimes", regimes)
        object.__setattr__(self, "transition", rows)


Harvest: TypeAlias = Bernoulli | MarkovHarvest | Mapping[int, float]
Distribution: TypeAlias = tuple[tuple[int, float], ...]
Chain: TypeAlias = tuple[tuple[tuple[float, ...], ...], tuple[Distribution, ...]]


def as_harvest(value: Any) -> Harvest:
    """A harvest from any accepted form, the plain form of `describe` included."""
    if isinstance(value, MarkovHarvest):
        return value
    if isinstance(value, Mapping) and {"transition", "regimes"} & set(value):
        checks.known_names("harvest setting", value, ["transition", "regimes"])
        return MarkovHarvest(value.get("transition", ()), value.get("regimes", ()))
    return _as_iid(value)


def describe(harvest: Harvest) -> dict[str, Any]:
    """The harvest as plain data for JSON or TOML."""
    if isinstance(harvest, MarkovHarvest):
        return {
            "transition": [list(row) for row in harvest.transition],
            "regimes": [describe(regime) for regime in harvest.regimes],
        }
    if isinstance(harvest, Bernoulli):
        return {"rate": harvest.rate, "amount": harvest.amount}
    return {str(amount): chance for amount, chance in harvest.items()}


def as_chain(harvest: Harvest) -> Chain:
    """The transition matrix, and for each regime its (amount, probability) pairs that can occur."""
    if isinstance(harvest, MarkovHarvest):
        return tuple(map(tuple, harvest.transition)), tuple(map(_pairs, harvest.regimes))
    return ((1.0,),), (_pairs(harvest),)


def _pairs(iid: Bernoulli | Mapping[int, float]) -> Distribution:
    if isinstance(iid, Bernoulli):
        iid = {0: 1 - iid.rate, iid.amount: iid.rate} if iid.amount else {0: 1.0}
    return tuple((amount, chance) for amount, chance in iid.items() if chance > 0)


def _as_iid(value: Any) -> Bernoulli | Amounts:
    if isinstance(value, Bernoulli | Amounts):
        return value
    if not isinstance(value, Mapping):
        raise ValueError(
            'a harvest distribution is Bernoulli(rate=0.6, amount=6), {"rate": 0.6, "amount": 6} or '
            f"{{amount: probability}}, got {value!r}"
        )
    if any(isinstance(key, str) and key[:1].isalpha() for key in value):
        checks.known_names("harvest setting", value, ["rate", "amount"])
        return Bernoulli(**value)
    return Amounts(value)


def _key_as_number(key: Any) -> Any:
    """JSON and TOML turn the amounts into strings."""
    try:
        return float(key) if isinstance(key, str) else key
    except ValueError:
        return key
