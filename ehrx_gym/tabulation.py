"""Asking an agent of any kind what it does in every state.

The package never imports torch. Whoever holds a module has imported it already.
"""

import inspect
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import chain
from typing import Any

import gymnasium as gym
import numpy as np

from ehrx_gym import checks
from ehrx_gym.arrays import Array, Bools, Floats
from ehrx_gym.chains.layout import layout_of
from ehrx_gym.link import Link
from ehrx_gym.policy import RandomAgentWarning, answers, feasible, observations, off_device
from ehrx_gym.stepping.observations import MODES, Observer

OUTPUTS = ("logits", "values", "probabilities", "action")
_MASK_KEYS = ("action_mask", "mask")  # of `wrappers.MaskInObservation`


def tabulate(agent: Any, link: Link, observation: str | None, output: str | None) -> Floats:
    """The agent's probability of each action, as (states, 4). Some may lie on masked actions."""
    mode = None if observation is None else checks.choice("observation", observation, MODES)
    output = None if output is None else checks.choice("output", output, OUTPUTS)
    torch = sys.modules.get("torch")
    if torch and hasattr(getattr(agent, "policy", agent), "obs_to_tensor"):
        return _of_model(torch, agent, link, mode, output)
    if torch and isinstance(agent, torch.nn.Module):
        return _of_module(torch, agent, link, mode or "state", output)
    if not callable(agent):
        raise TypeError(
            "the agent must be a Policy, a stable-baselines3 model, a torch module or a function of the "
            f"observation, got {type(agent).__name__}; load a file first, or pass a solution's .policy"
        )
    return _of_function(agent, link, mode or "state", output)


def trained_on(agent: Any) -> tuple[tuple[Link, ...], float] | None:
    """The links and the drop penalty of the environment that a model holds, if that is one of ours."""
    with suppress(AttributeError, EOFError, OSError):  # it may hold none, or one that is closed
        if (envs := agent.get_env()).has_attr("link") and isinstance(link := envs.get_attr("link")[0], Link):
            several = envs.has_attr("_several_links") and envs.get_attr("_several_links", 0)[0]
            return several or (link,), envs.get_attr("drop_penalty")[0]
    return None


def _of_function(function: Any, link: Link, mode: str, output: str | None) -> Floats:
    def ask(observation: Any, mask: Bools) -> Any:
        answer = function(observation, mask) if with_mask else function(observation)
        if output is None:
            return answer
        answer = answer[0] if isinstance(answer, tuple) and len(answer) == 2 else answer
        values = np.asarray(off_device(answer))
        return _as_probabilities(values.reshape(1, -1), mask[None], output, "the function")[0]

    with_mask = _takes_a_mask(function)
    return answers(link, ask, mode, with_mask=True)


def _takes_a_mask(function: Any) -> bool:
    """Whether the function needs a second argument, or calls an optional one `mask`."""
    try:
        second = list(inspect.signature(function).parameters.values())[1]
    except (IndexError, TypeError, ValueError):
        return False
    positional = second.kind in (second.POSITIONAL_ONLY, second.POSITIONAL_OR_KEYWORD)
    return positional and (second.default is second.empty or "mask" in second.name)


def _of_module(torch: Any, module: Any, link: Link, mode: str, output: str | None) -> Floats:
    tensors = list(chain(module.parameters(), module.buffers()))
    real = next((each.dtype for each in tensors if each.is_floating_point()), torch.get_default_dtype())
    batch = torch.as_tensor(observations(link, mode), device=tensors[0].device if tensors else None)
    # Whole numbers suit an embedding and real ones a linear layer, so the likelier form is tried first.
    forms = [batch.to(real).reshape(len(batch), -1), *([] if mode == "features" else [batch])]
    if mode == "index" or any(isinstance(each, torch.nn.Embedding) for each in module.modules()):
        forms.reverse()
    _warn_of_unfit_layers(torch, module, len(batch) if mode == "index" else None)
    masks = feasible(link)
    extra = [torch.as_tensor(masks, device=batch.device)] if _takes_a_mask(module.forward) else []
    errors = []
    with _evaluating(torch, module):
        for form in forms:
            try:
                answer = module(form, *extra)
                break
            except NotImplementedError as error:
                raise ValueError(
                    "the module has no forward(); give the part that acts, as in agent.actor"
                ) from error
            except (RuntimeError, IndexError) as error:
                errors.append(error)
        else:
            raise ValueError(_why_no_input(torch, module, link, mode, errors[0])) from errors[0]
        if isinstance(first := _first(answer), torch.distributions.Categorical):
            first, output = first.logits, "values" if output in ("values", "action") else "logits"
        if not isinstance(first, torch.Tensor):
            raise ValueError(
                f"the module must return a tensor with a row for each state, got {type(first).__name__}"
            )
        if output is None and first.shape == masks.shape:
            raise ValueError(
                'say what the module\'s four outputs are: output="logits", "values" or "probabilities"'
            )
        if output in (None, "action") and not torch.equal(first, _first(module(form, *extra))):
            warnings.warn(
                "the module gave two different answers for one state, so the score is for one random draw "
                "per state and not for the module; return its logits or its probabilities",
                RandomAgentWarning,
                stacklevel=4,
            )
    return _as_probabilities(first.cpu().double().numpy(), masks, output or "action", "the module")


def _warn_of_unfit_layers(torch: Any, module: Any, indices: int | None) -> None:
    """Such a module runs without an error, and gives a wrong table."""
    for layer in module.modules():
        if isinstance(layer, torch.nn.RNNBase | torch.nn.RNNCellBase):
            fault = "is recurrent, but is scored without its memory; measure it with wrappers.RegretMeter"
        elif isinstance(layer, torch.nn.Embedding) and indices and layer.num_embeddings > indices:
            fault = (
                f"embeds {layer.num_embeddings:,} indices, but this link has {indices:,} states; "
                "give the link that it was trained on"
            )
        else:
            continue
        warnings.warn(f"the module {fault}", RuntimeWarning, stacklevel=5)


def _first(answer: Any) -> Any:
    """An actor-critic returns its value too."""
    return answer[0] if isinstance(answer, tuple | list) and answer else answer


def _why_no_input(torch: Any, module: Any, link: Link, mode: str, error: Exception) -> str:
    widths = {each: int(np.prod(Observer(layout_of(link), each).space.shape or ())) for each in MODES}
    trained = "the link and the observation that it was trained on"
    layer = next((each for each in module.modules() if isinstance(each, torch.nn.Linear)), None)
    if layer is None or layer.in_features == widths[mode] or "shapes cannot be" not in str(error):
        cause = str(error).partition("\n")[0]
        return (
            f'the module fails on a batch of "{mode}" observations, {widths[mode]} wide on this link '
            f"({cause}); give {trained}"
        )
    fitting = [f'observation="{each}"' for each, width in widths.items() if width == layer.in_features]
    if mode == "features" and layer.in_features > widths[mode]:
        trained += "; to test it on a smaller battery, give [trained_link, link] and read by_link[1]"
    return (
        f'the module takes {layer.in_features} inputs, but a "{mode}" observation of this link has '
        f"{widths[mode]}; give {fitting[0] if fitting else trained}"
    )


def _of_model(torch: Any, model: Any, link: Link, mode: str | None, output: str | None) -> Floats:
    """A model that was trained without masks is not given any, unless `output` asks for that."""
    policy, masks = getattr(model, "policy", model), feasible(link)
    if hasattr(policy, "lstm_actor"):
        raise ValueError(
            "a recurrent model cannot be scored state by state; measure it with wrappers.RegretMeter"
        )
    batch = _as_in_training(policy.observation_space, link, mode)
    if normaliser := model is not policy and model.get_vec_normalize_env():
        batch = normaliser.normalize_obs(batch)
    masking = {"action_masks": masks} if "action_masks" in inspect.signature(model.predict).parameters else {}
    with _evaluating(torch, policy):
        if hasattr(policy, "get_distribution") and output != "action":
            choice = policy.get_distribution(policy.obs_to_tensor(batch)[0], **masking).distribution
            masked = output in ("logits", "values")
            answer, output = (choice.logits, output) if masked else (choice.probs, "probabilities")
        elif output == "values" and hasattr(policy, "q_net"):
            answer = policy.q_net(policy.obs_to_tensor(batch)[0])
        elif output in (None, "action"):
            answer, output = torch.as_tensor(model.predict(batch, deterministic=True, **masking)[0]), "action"
        else:
            raise ValueError(f'a {type(model).__name__} gives no output="{output}"; leave output out')
    return _as_probabilities(answer.cpu().double().numpy(), masks, str(output), "the model")


def _as_in_training(space: gym.Space[Any], link: Link, mode: str | None) -> Any:
    """Every state's observation in a model's `space`: one of ours, alone or in a Dict with its mask."""
    parts = dict(space.spaces) if isinstance(space, gym.spaces.Dict) else {"": space}
    masks = {key: feasible(link).astype(parts.pop(key).dtype) for key in _MASK_KEYS if key in parts}
    ours = {each: Observer(layout_of(link), each).space for each in ([mode] if mode else MODES)}
    for each, own in ours.items():
        if list(parts.values()) == [own]:
            [key] = parts
            return masks | {key: observations(link, each)} if key else observations(link, each)
    raise ValueError(
        f"the model observes {space}, but this link gives {' or '.join(map(str, ours.values()))}; give "
        "the link that it was trained on or, if a wrapper changed its observations, a function that "
        "changes them likewise and then calls the model"
    )


@contextmanager
def _evaluating(torch: Any, module: Any) -> Iterator[None]:
    """Evaluation mode without gradients. Afterwards each part is in the mode that it had."""
    modes = [(each, each.training) for each in module.modules()]
    module.eval()
    try:
        with torch.no_grad(), torch.random.fork_rng(devices=[]):
            yield
    finally:
        for each, training in modes:
            each.training = training


def _as_probabilities(answer: Array, masks: Bools, output: str, who: str) -> Floats:
    """The probabilities that one row of `output` for each of the `masks` stands for."""
    shapes = [masks.shape[:1], (len(masks), 1)] if output == "action" else [masks.shape]
    if answer.shape not in shapes or answer.dtype.kind not in "iuf":
        wanted = "one action" if output == "action" else f"four {output}"
        got = (
            f"shape {answer.shape} for {len(masks):,} states" if len(masks) > 1 else repr(answer[0].tolist())
        )
        raise ValueError(f'with output="{output}" {who} must return {wanted} for each state, got {got}')
    if output == "action":
        if (wrong := answer[~np.isin(answer, range(4))]).size:
            raise ValueError(f"an action is a whole number from 0 to 3, but {who} returned {wrong[0]:g}")
        return np.asarray(np.eye(4)[answer.ravel().astype(int)])
    if output == "probabilities":
        if not ((answer >= 0).all() and np.allclose(sums := answer.sum(axis=1, keepdims=True), 1, atol=0.02)):
            raise ValueError(
                f'{who} returned probabilities that are negative or do not sum to 1; give output="logits" or '
                '"values" if that is what they are'
            )
        return np.asarray(answer / sums)  # half precision keeps only two or three digits of the sum
    scores = np.where(masks, answer, -np.inf).astype(float)
    if not np.isfinite(best := scores.max(axis=1, keepdims=True)).all():
        raise ValueError(f"{who} returned {output} that are NaN or infinite; its training may have diverged")
    if output == "values":
        return np.asarray(np.eye(4)[scores.argmax(axis=1)])
    if len(masks) > 1 and (answer >= 0).all() and np.allclose(answer.sum(axis=1), 1, atol=1e-3):
        message = f'the logits of {who} look like probabilities; if they are, give output="probabilities"'
        warnings.warn(message, RuntimeWarning, stacklevel=5)
    weights = np.exp(scores - best)
    return np.asarray(weights / weights.sum(axis=1, keepdims=True))
