"""The optimum and the myopic policy of a link, and the scores that refer to them."""

from collections.abc import Mapping
from typing import Any, TypeAlias

from ehrx_gym.evaluation import evaluate
from ehrx_gym.link import Link
from ehrx_gym.policy import Policy, myopic, uniform

Row: TypeAlias = dict[str, Any]

SHORTFALL_ALLOWED = 0.002  # packets per slot; a learner that only measures its throughput cannot aim closer
_SHARE_ALLOWED = 0.01  # of a floor, where that is less
_NO_GAP = 1e-9


def gap_closed(regret: float, gap: float) -> float | None:
    """1 at no regret and 0 at the regret `gap` of the baseline; None where the baseline is optimal."""
    return 1 - regret / gap if gap > _NO_GAP else None


def misses_floor(throughput: float, floor: float) -> bool:
    """Whether a throughput is further under the floor than a learner is allowed."""
    return floor - throughput > min(SHORTFALL_ALLOWED, _SHARE_ALLOWED * floor)


class Scorer:
    """The optimum of a problem, and the scores that refer to it."""

    def __init__(self, link: Link, drop_penalty: float, min_throughput: float | None) -> None:
        from ehrx_gym import optimal  # loads SciPy

        self.link, self.drop_penalty, self.min_throughput = link, drop_penalty, min_throughput
        if min_throughput is None:
            self.optimum = optimal.best_reward(link, drop_penalty)
        else:
            self.optimum = optimal.solve(link, min_throughput)
        self.references = {"optimal": self.optimum.policy, "myopic": myopic(link), "random": uniform(link)}
        self.myopic = evaluate(self.references["myopic"])
        self.gap = self.optimum.reward - self.myopic.reward(self.optimum.penalty)  # the myopic regret

    def score(self, policy: Policy) -> Row:
        """The metrics of `policy` and its scores."""
        result = evaluate(policy)
        return self.score_rates(result.throughput, result.drop_rate)

    def score_rates(self, throughput: float, drop_rate: float) -> Row:
        """The scores of a policy with these long-run rates; a score that is undefined is None.

        Under a floor, regret is taken at the penalty for which the constrained optimum is best.
        """
        optimum = self.optimum
        pdp = drop_rate / (throughput + drop_rate)
        regret = max(optimum.reward - (throughput - optimum.penalty * drop_rate), 0.0)
        row = {"pdp": pdp, "throughput": throughput, "reward": throughput - self.drop_penalty * drop_rate}
        if self.min_throughput is None:
            return row | {"regret": regret, "gap_closed": self.gap_closed(regret)}
        return row | {
            "regret": regret,
            "shortfall": max(self.min_throughput - throughput, 0.0),
            "pdp_ratio": pdp / optimum.pdp if optimum.pdp > 0 else None,
        }

    def score_in_full(self, throughput: float, drop_rate: float) -> Row:
        """As `score_rates`, with a gap closed under a floor too, for a policy that keeps to the floor."""
        row = self.score_rates(throughput, drop_rate)
        missed = self.min_throughput is not None and misses_floor(throughput, self.min_throughput)
        return row | {"gap_closed": None if missed else self.gap_closed(row["regret"])}

    @property
    def penalties(self) -> Row:
        """The penalties at which the reward and the regret are taken."""
        return {"drop_penalty": self.drop_penalty, "regret_penalty": self.optimum.penalty}

    @property
    def legend(self) -> str:
        """The same in words."""
        if self.min_throughput is None:
            return f"Reward, regret and gap closed are at penalty {self.drop_penalty:g}."
        return (
            f"Reward is at penalty {self.drop_penalty:g}. Regret is at penalty {self.optimum.penalty:.4g}, "
            f"at which the policy of least PDP under the floor {self.min_throughput:g} earns most."
        )

    def gap_closed(self, regret: float) -> float | None:
        """1 at no regret and 0 at the myopic policy's; None where the myopic policy is optimal."""
        return gap_closed(regret, self.gap)

    def reference_rows(self, others: Mapping[str, Policy] | None = None) -> list[Row]:
        """The rows of the optimal, myopic and random policies, and of any `others`."""
        policies = {**self.references, **(others or {})}
        return [{"policy": name, "seed": None, **self.score(policy)} for name, policy in policies.items()]
