"""What the environments that a stable-baselines3 model holds say about its score.

A table of the model's answers is its policy only if nothing stands between the model and the receiver. No
check can tell what a wrapper does, so those that are known to be harmless are listed, and any other is a
doubt.
"""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from gymnasium import RewardWrapper

from ehrx_gym.link import LINK_FIELDS
from ehrx_gym.mdp.model import Model
from ehrx_gym.stepping.options import Setup
from ehrx_gym.wrappers.wrapping import wrappers_in

_LIBRARIES = ("gymnasium", "stable_baselines3", "sb3_contrib", "ehrx_gym", "ehrx_agents")
# Those that reshape an observation either leave it as it is, or give a space that `tabulation` refuses.
_HARMLESS = re.compile(
    "Wrapper|TimeLimit|OrderEnforcing|PassiveEnvChecker|Autoreset|RecordEpisodeStatistics|Monitor|"
    "RewardWrapper|(Normalize|Transform|Clip)Reward|(Flatten|Filter)Observation|RecordVideo|RenderCollection|"
    "HumanRendering|(Dummy|Subproc|Batched)VecEnv|Vec(Monitor|CheckNan|VideoRecorder|ExtractDictObs)|"
    "(Receiver|Model)Env|MaskInObservation|LinkStatistics|RegretMeter|ThroughputFloor"
)
_ACTING = ("step", "reset", "action_masks")


class Held(NamedTuple):
    """What a model's environments were made with. It is empty for an agent that holds none of ours."""

    setups: list[Setup]  # of each receiver
    models: list[Model]  # of each environment that plays one
    floors: set[float]  # of their `ThroughputFloor` wrappers
    doubts: list[str]  # why the model may not act in them as its table says


def held_by(agent: Any) -> Held:
    """Look at every environment of a model, and at every wrapper."""
    held = Held([], [], set(), [])
    if not hasattr(agent, "get_env") or (envs := agent.get_env()) is None:
        return held
    layers = [envs]
    while "venv" in vars(layers[-1]):
        layers.append(layers[-1].venv)
    names = [_name(each) for each in layers if each is not agent.get_vec_normalize_env()]
    try:
        setups = envs.get_attr("_setup") if envs.has_attr("_setup") else []
        held.setups.extend(each for each in setups if isinstance(each, Setup))
        held.models.extend(each.model for each in setups if not isinstance(each, Setup))
        names += _names_beneath(layers[-1])
        held.floors.update(_of_each(envs, "_floor").values())
        stray = ", ".join(dict.fromkeys(_stray(layers, held.setups)))
    except (AttributeError, NotImplementedError, EOFError, OSError):
        stray = ""
        held.doubts.append(
            "the model's environment does not answer, so its link and wrappers cannot be checked; score the "
            "model before you close it"
        )
    if stray:
        held.doubts.append(
            f"{stray} was set on the model's environment after it was made, and never reached the receiver, "
            "so it played no part in training; give it to gym.make instead"
        )
    if unknown := ", ".join(name for name in dict.fromkeys(names) if not _HARMLESS.fullmatch(name)):
        held.doubts.append(
            f"the score leaves out {unknown} in the model's environment, so it is wrong if that changes "
            "observations, masks or actions; score a function that makes the same change and calls the "
            "model, or measure the model with wrappers.RegretMeter"
        )
    if _lost_its_normaliser(agent):
        held.doubts.append(
            "the model was trained under a VecNormalize whose statistics it no longer holds, so the score is "
            "wrong if that normalised observations; load it with env=VecNormalize.load(file, envs)"
        )
    return held


def _lost_its_normaliser(model: Any) -> bool:
    if (normaliser := model.get_vec_normalize_env()) is None:
        # Only a VecNormalize makes an on-policy model keep an original observation, which loading leaves.
        on_policy = hasattr(model, "rollout_buffer")
        return on_policy and model._last_original_obs is not None and model._last_obs is None
    means = normaliser.obs_rms if normaliser.norm_obs else {}
    expected = model.num_timesteps if normaliser.training else min(model.num_timesteps, 1)
    return any(each.count < expected for each in (means.values() if isinstance(means, dict) else [means]))


def _name(layer: Any) -> str:
    """The name of a layer's class. It is marked so as not to pass for a library's own if it is not that."""
    kind, module = type(layer), type(layer).__module__
    if replaced := sorted(vars(layer).keys() & set(_ACTING)):
        return f"{kind.__name__} with {replaced[0]}() replaced"
    if all(getattr(kind, each, None) is getattr(RewardWrapper, each, None) for each in _ACTING):
        return "RewardWrapper"
    return kind.__name__ if module.partition(".")[0] in _LIBRARIES else f"{module}.{kind.__name__}"


def _names_beneath(envs: Any) -> list[str]:
    """The layers of each environment. Only their names can be had from another process."""
    if hasattr(envs, "remotes"):
        texts = envs.env_method("__str__")  # such as <Monitor<TimeLimit<ReceiverEnv<EHReceiverARQ-v0>>>>
        return [name for text in texts for name in re.findall(r"<(\w+)(?=<| instance)", text) or [text]]
    return [_name(each) for env in getattr(envs, "envs", ()) for each in (*wrappers_in(env), env.unwrapped)]


def _of_each(envs: Any, name: str) -> dict[int, Any]:
    """An attribute of the environments that have it. A subprocess dies if asked for one that it lacks."""
    holders = [index for index, has in enumerate(envs.env_method("has_wrapper_attr", name)) if has]
    return dict(zip(holders, envs.get_attr(name, holders), strict=True))


def _stray(layers: list[Any], setups: list[Setup]) -> Iterator[str]:
    """The keywords of the environment that some layer holds as an attribute, with a value not in force."""
    for name in (*LINK_FIELDS, "link", "drop_penalty") if setups else ():
        on_top = [(0, vars(each)[name]) for each in layers if name in vars(each)]
        for index, value in (*on_top, *_of_each(layers[0], name).items()):
            setup = setups[index]
            played = [vars(link) | {"link": link, "drop_penalty": setup.drop_penalty} for link in setup.links]
            if not any(np.array_equal(value, np.asarray(each[name])) for each in played):
                yield name
