"""What data is collected on: a model, or a link with its model."""

import reprlib
from collections.abc import Mapping
from os import PathLike
from typing import Any, NamedTuple

import numpy as np

from ehrx_gym.base import checks
from ehrx_gym.base.arrays import Array, Floats
from ehrx_gym.chains.layout import layout_of
from ehrx_gym.link import Link, as_link
from ehrx_gym.mdp import Model, policies
from ehrx_gym.policy import Policy, carried
from ehrx_gym.stepping.observations import MODES


class Task(NamedTuple):
    """The `link` is None unless the model was given as one."""

    model: Model
    link: Link | None

    @classmethod
    def of(cls, given: Any) -> "Task":
        """From a model, or from a link in any of its forms."""
        if isinstance(given, Model):
            return cls(given, None)
        if not isinstance(given, Link | Mapping | str | PathLike) or given in (
            "EHReceiverARQ-v0",
            "EHModel-v0",
        ):
            raise TypeError(
                f"expected an mdp.Model or a link, got {reprlib.repr(given)}; an environment has its own as "
                "env.unwrapped.model or env.unwrapped.link, and a function of ehrx_gym.models must be called"
            )
        return cls(Model.from_link(link := as_link(given)), link)

    def table(self, policy: Any) -> Floats:
        """A policy's probabilities. That of another link acts as in `ehrx_gym.score`."""
        if self.link is not None and getattr(policy, "shape", ())[:-1] == self.link.state_shape:
            policy = Policy(self.link, policy)
        if self.link is not None and isinstance(policy, Policy) and policy.link != self.link:
            policy = carried(policy, self.link)
        return policies.as_table(self.model, policy)

    def uniform(self) -> Floats:
        """The policy that takes each feasible action equally often."""
        return np.asarray(self.model.mask / self.model.mask.sum(axis=1, keepdims=True))

    def observations(self, mode: str) -> Array:
        """Those of each state. A link also numbers the states that cannot occur, and its model does not."""
        if self.link is not None and checks.choice("observation", mode, MODES) == "index":
            return np.asarray(layout_of(self.link).number(np.array(self.model.states).T), np.int64)
        return self.model._observer(mode).table
