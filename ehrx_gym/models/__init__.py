"""Ready models of energy-harvesting radios. Each function returns an `mdp.Model`.

Each is one short file that uses only public names, so copy it as the start of a model of your own.
`inspect.getsourcefile(inspect.unwrap(models.queue))` gives its place.
"""

import inspect
from collections.abc import Callable
from functools import wraps
from typing import ParamSpec

from ehrx_gym.base import checks
from ehrx_gym.mdp import Model
from ehrx_gym.models import ageing, both_ends, queueing, receiving, sharing

__all__ = ["age_of_information", "dual_harvest", "queue", "receiver", "shared_channel"]

_Parameters = ParamSpec("_Parameters")


def _checked(make: Callable[_Parameters, Model]) -> Callable[_Parameters, Model]:
    """Checks the arguments by their types and names, so that the files that are copied stay plain."""
    parameters = inspect.signature(make).parameters

    @wraps(make, assigned=("__name__", "__qualname__", "__doc__", "__annotations__"))
    def checked(*args: _Parameters.args, **keywords: _Parameters.kwargs) -> Model:
        checks.known_names("keyword", keywords, parameters)
        for name, value in keywords.items():
            if parameters[name].annotation is int:
                keywords[name] = checks.whole(name, value, 0 if name.endswith("_cost") else 1)
            elif name.endswith(("_penalty", "_threshold")):
                keywords[name] = checks.number(name, value)
            else:
                keywords[name] = checks.probability(name, value)
        return make(*args, **keywords)

    return checked


age_of_information = _checked(ageing.age_of_information)
dual_harvest = _checked(both_ends.dual_harvest)
queue = _checked(queueing.queue)
receiver = _checked(receiving.receiver)
shared_channel = _checked(sharing.shared_channel)
