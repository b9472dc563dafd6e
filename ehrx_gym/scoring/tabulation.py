"""Asking an agent of any kind what it does in every state.

The package never imports torch. Whoever holds a module has imported it already.
"""

import inspect
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache, partial
from itertools import chain, product
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from ehrx_gym.base import checks
from ehrx_gym.base.arrays import Array, Bools, Floats, Ints, one_hot
from ehrx_gym.chains.layout import layout_of
from ehrx_gym.link import Link
from ehrx_gym.policy import (
    HALF_PRECISION,
    SAME_ANSWER,
    RandomAgentWarning,
    answers,
    disagree,
    feasible,
    in_words,
    off_device,
    without_memory,
)
from ehrx_gym.scoring.mask_passing import Call, first_to_run, ways_to_call
from ehrx_gym.stepping.observations import MODES, Observer

OUTPUTS = ("logits", "values", "probabilities", "action")
_MASK_KEYS = ("action_mask", "mask")  # of `wrappers.MaskInObservation`


class Subject(NamedTuple):
    """The link or the `mdp.Model` about which an agent is asked."""

    masks: Bools
    observer: Callable[[Any], Any]  # gives an `Observer` for a form of observation, or for None the usual one
    noun: str

    def observations(self, mode: str) -> Array:
        """That of every state."""
        return np.asarray(self.observer(mode)(np.arange(len(self.masks))))

    def spaces(self) -> dict[str, gym.Space[Any]]:
        """The space of each form of observation that its states have."""
        spaces = {}
        for mode in MODES:
            with suppress(ValueError):
                spaces[mode] = self.observer(mode).space
        return spaces


def of_link(link: Link) -> Subject:
    """A link as the subject of the questions."""
    return Subject(feasible(link), cache(lambda mode: Observer(layout_of(link), mode or "state")), "link")


def tabulate(agent: Any, subject: Subject, observation: str | None, output: str | None) -> Floats:
    """The agent's probability of each action, as [state, action]. Some may lie on masked actions."""
    mode = None if observation is None else checks.choice("observation", observation, MODES)
    output = None if output is None else checks.choice("output", output, OUTPUTS)
    torch = sys.modules.get("torch")
    if torch and hasattr(getattr(agent, "policy", agent), "obs_to_tensor"):
        return _of_model(torch, agent, subject, mode, output)
    if torch and isinstance(agent, torch.nn.Module):
        return _of_module(torch, agent, subject, subject.observer(mode).mode, output)
    if not callable(agent):
        raise TypeError(
            "the agent must be a Policy, a stable-baselines3 model, a torch module or a function of the "
            f"observation, got {type(agent).__name__}; load a file first, pass a solution's .policy, or for "
            "an array give its mdp.Model as in score(policy, model)"
        )
    return _of_function(agent, subject, subject.observer(mode).mode, output)


def _of_function(function: Any, subject: Subject, mode: str, output: str | None) -> Floats:
    def ask(observation: Any, mask: Bools) -> Any:
        answer = call(observation, mask.copy())
        if subject.noun != "link" and isinstance(answer, float | np.floating):  # it may be a power level
            raise ValueError(
                f"the function returned {answer}, but must return an action's place in model.actions, as an "
                "int; mdp.evaluate takes a function that returns the action itself"
            )
        if output is None:
            return answer
        values = np.asarray(off_device(without_memory(answer, len(mask))))
        return _as_probabilities(values.reshape(1, -1), mask[None], output, "the function")[0]

    observe, first = subject.observer(mode), np.array([0])
    call = first_to_run(
        ways_to_call(function), lambda way: way(observe(first)[0], subject.masks[0].copy()), TypeError
    )
    return answers(subject.masks, observe, ask, with_mask=True)


def _of_module(torch: Any, module: Any, subject: Subject, mode: str, output: str | None) -> Floats:
    tensors = list(chain(module.parameters(), module.buffers()))
    real = next((each.dtype for each in tensors if each.is_floating_point()), torch.get_default_dtype())
    device, batch, masks = tensors[0].device if tensors else None, subject.observations(mode), subject.masks
    # Whole numbers suit an embedding and real ones a linear layer, so the likelier form is tried first.
    forms = [real] if mode == "features" else [real, torch.long]
    if mode == "index" or any(isinstance(each, torch.nn.Embedding) for each in module.modules()):
        forms.reverse()
    if not tensors:  # a frozen module does not show its precision
        forms += [torch.float16, torch.bfloat16, torch.float64]
    _warn_of_unfit_layers(torch, module, len(batch) if mode == "index" else None, subject.noun)

    def ask(way: tuple[Call, Any], states: Ints) -> Any:
        call, form = way
        given = torch.as_tensor(batch[states], device=device).to(form)
        given = given.reshape(len(states), -1) if form.is_floating_point else given
        return call(given, torch.as_tensor(masks[states], device=device))

    with _evaluating(torch, module):
        try:
            ways = product(ways_to_call(module), forms)
            way = first_to_run(ways, partial(ask, states=np.arange(len(batch))), Exception)
        except Exception as error:
            raise ValueError(_why_no_input(torch, module, subject, mode, error)) from error
        return _asked_twice(
            lambda states: _read(torch, ask(way, states), output, masks.shape[1]), masks, "the module"
        )


def _read(torch: Any, answer: Any, output: str | None, count: int) -> tuple[Any, str]:
    """The tensor that says what a module does, and the kind of output that it is."""
    parts = list(answer) if isinstance(answer, tuple | list) and answer else [answer]
    if isinstance(first := parts[0], torch.distributions.Categorical):
        return first.logits, "values" if output in ("values", "action") else "logits"
    if not isinstance(first, torch.Tensor):
        raise ValueError(
            f"the module must return a tensor with a row for each state, got {type(first).__name__}"
        )
    if output is None and first.shape[1:] == (count,):
        raise ValueError(
            f'say what the module\'s {in_words(count)} outputs are: output="logits", "values" or '
            '"probabilities"'
        )
    if output in ("logits", "values") and not first.is_floating_point():  # the chosen action may come first
        real = (each for each in parts if torch.is_tensor(each) and each.is_floating_point())
        first = next((each for each in real if each.shape[1:] == (count,)), first)
    return first, output or "action"


def _asked_twice(ask: Callable[[Ints], tuple[Any, str]], masks: Bools, who: str) -> Floats:
    """The table of a network, which `ask` calls on a batch of states for a tensor and its kind of output.

    Each half of the states is asked again, shuffled and without the other half. That finds noise, memory and
    batch statistics. A half is repeated to fill the batch, since an exported module may take only one size.
    """
    states, shuffled = np.arange(len(masks)), np.random.default_rng(0).permutation
    answer, output = ask(states)
    tolerance = HALF_PRECISION if answer.is_floating_point() and answer.element_size() <= 2 else SAME_ANSWER
    values = answer.cpu().double().numpy()
    table = _as_probabilities(values, masks, output, who)
    if output == "logits" and (values >= 0).all() and np.allclose(values.sum(axis=1), 1, atol=1e-3):
        message = f'the logits of {who} look like probabilities; if they are, give output="probabilities"'
        warnings.warn(message, RuntimeWarning, stacklevel=5)
    for half in np.array_split(states, 2):
        again = np.resize(shuffled(half), len(states))
        second = _as_probabilities(ask(again)[0].cpu().double().numpy(), masks[again], output, who)
        if disagree(table[again], second, masks[again], tolerance):
            warnings.warn(
                f"{who} gave two different answers for one state, so the score is for one of them and is not "
                "exact. If it draws its actions, return its logits or probabilities; turn off any noise, and "
                "any statistics of the batch; and if it has memory, measure it with wrappers.RegretMeter",
                RandomAgentWarning,
                stacklevel=5,
            )
            break
    return table


def _warn_of_unfit_layers(torch: Any, module: Any, indices: int | None, noun: str) -> None:
    """Such a module runs without an error, and gives a wrong table."""
    for layer in module.modules():
        scripted = getattr(layer, "original_name", "").startswith(("RNN", "GRU", "LSTM"))
        if scripted or isinstance(layer, torch.nn.RNNBase | torch.nn.RNNCellBase):
            fault = "is recurrent, but is scored without its memory; measure it with wrappers.RegretMeter"
        elif isinstance(layer, torch.nn.Embedding) and indices and layer.num_embeddings > indices:
            fault = (
                f"embeds {layer.num_embeddings:,} indices, but this {noun} has {indices:,} states; "
                f"give the {noun} that it was trained on"
            )
        else:
            continue
        warnings.warn(f"the module {fault}", RuntimeWarning, stacklevel=5)


def _why_no_input(torch: Any, module: Any, subject: Subject, mode: str, error: Exception) -> str:
    if isinstance(error, NotImplementedError) and "forward" in str(error):
        return "the module has no forward(); give the part that acts, as in agent.actor"
    widths = {each: int(np.prod(space.shape or ())) for each, space in subject.spaces().items()}
    trained = f"the {subject.noun} and the observation that it was trained on"
    layer = next((each for each in module.modules() if isinstance(each, torch.nn.Linear)), None)
    if layer is None or layer.in_features == widths[mode] or "shapes cannot be" not in str(error):
        cause = str(error).partition("\n")[0]
        return (
            f'the module fails on a batch of "{mode}" observations, {widths[mode]} wide on this '
            f"{subject.noun} ({cause}); give {trained}, or a function that calls it on one observation"
        )
    fitting = [f'observation="{each}"' for each, width in widths.items() if width == layer.in_features]
    if mode == "features" and layer.in_features > widths[mode] and subject.noun == "link":
        trained += "; to test it on a smaller battery, give [trained_link, link] and read by_link[1]"
    return (
        f'the module takes {layer.in_features} inputs, but a "{mode}" observation of this {subject.noun} has '
        f"{widths[mode]}; give {fitting[0] if fitting else trained}"
    )


def _of_model(torch: Any, model: Any, subject: Subject, mode: str | None, output: str | None) -> Floats:
    """A model that was trained without masks is not given any, unless `output` asks for that."""
    policy, masks = getattr(model, "policy", model), subject.masks
    if hasattr(policy, "lstm_actor"):
        raise ValueError(
            "a recurrent model cannot be scored state by state; measure it with wrappers.RegretMeter"
        )
    mode, key, batch = _as_in_training(policy.observation_space, subject, mode)
    normaliser = model is not policy and model.get_vec_normalize_env()
    last = getattr(model, "_last_obs", None)
    if normaliser or last is None:
        last = getattr(model, "_last_original_obs", None)
    if last is not None and not _is_shown(last[key] if isinstance(last, dict) else last, batch[key]):
        warnings.warn(
            f"the model's last observation is not one that this {subject.noun} gives, so it was trained on "
            f"others than it is scored on; give the {subject.noun} that it was trained on, load it with its "
            "VecNormalize, or score a function that changes the observations as in training",
            RuntimeWarning,
            stacklevel=4,
        )
    takes_masks = "action_masks" in inspect.signature(model.predict).parameters

    def ask(states: Ints) -> tuple[Any, str]:
        given = {name: part[states] for name, part in batch.items()} if key else batch[key][states]
        given = normaliser.normalize_obs(given) if normaliser else given
        masking = {"action_masks": masks[states]} if takes_masks else {}
        if hasattr(policy, "get_distribution") and output != "action":
            choice = policy.get_distribution(policy.obs_to_tensor(given)[0], **masking).distribution
            return (
                (choice.logits, output) if output in ("logits", "values") else (choice.probs, "probabilities")
            )
        if output in (None, "action"):
            return torch.as_tensor(model.predict(given, deterministic=True, **masking)[0]), "action"
        if output == "values" and hasattr(policy, "q_net"):
            return policy.q_net(policy.obs_to_tensor(given)[0]), output
        if output == "values" and hasattr(policy, "quantile_net"):
            return policy.quantile_net(policy.obs_to_tensor(given)[0]).mean(dim=1), output
        raise ValueError(f'a {type(model).__name__} gives no output="{output}"; leave output out')

    with _evaluating(torch, policy):
        return _asked_twice(ask, masks, "the model")


def _is_shown(seen: Array, shown: Array) -> bool:
    """Whether each observation of the batch `seen` is one of `shown`, which has that of every state."""
    seen, shown = (np.reshape(each, (len(each), -1)) for each in (seen, shown))
    if seen.shape[1] != shown.shape[1]:
        return False
    weights = np.random.default_rng(0).random(shown.shape[1])  # a weighted sum finds the only candidate
    sums = shown @ weights
    return all(np.allclose(shown[np.abs(sums - each @ weights).argmin()], each, atol=1e-6) for each in seen)


def _as_in_training(
    space: gym.Space[Any], subject: Subject, mode: str | None
) -> tuple[str, str, dict[str, Array]]:
    """Every state's observation in a model's `space`: one of ours, alone or in a Dict with its mask.

    The result is the form of the observations, their key ("" outside a Dict), and the batch by key.
    """
    parts = dict(space.spaces) if isinstance(space, gym.spaces.Dict) else {"": space}
    masks = {key: subject.masks.astype(parts.pop(key).dtype) for key in _MASK_KEYS if key in parts}
    ours = {mode: subject.observer(mode).space} if mode else subject.spaces()
    for each, own in ours.items():
        if list(parts.values()) == [own]:
            [key] = parts
            return each, key, masks | {key: subject.observations(each)}
    raise ValueError(
        f"the model observes {space}, but this {subject.noun} gives {' or '.join(map(str, ours.values()))}; "
        "give the link that it was trained on, or the mdp.Model, as the second argument or, if a wrapper "
        "changed its observations, a function that changes them likewise and then calls the model"
    )


@contextmanager
def _evaluating(torch: Any, module: Any) -> Iterator[None]:
    """Evaluation mode without gradients. Afterwards each part is in the mode that it had."""
    modes = [(each, each.training) for each in module.modules() if hasattr(each, "training")]  # unless frozen
    with suppress(NotImplementedError):  # an exported part keeps the mode of its export, and stops eval()
        module.eval()
    for each, _ in modes:
        each.training = False
    try:
        with torch.no_grad(), torch.random.fork_rng(devices=[]):
            yield
    finally:
        for each, training in modes:
            each.training = training


def _as_probabilities(answer: Array, masks: Bools, output: str, who: str) -> Floats:
    """The probabilities that one row of `output` for each of the `masks` stands for."""
    count = masks.shape[1]
    shapes = [masks.shape[:1], (len(masks), 1)] if output == "action" else [masks.shape]
    if answer.shape not in shapes or answer.dtype.kind not in "iuf":
        wanted = "one action" if output == "action" else f"{in_words(count)} {output}"
        got = (
            f"shape {answer.shape} for {len(masks):,} states" if len(masks) > 1 else repr(answer[0].tolist())
        )
        raise ValueError(f'with output="{output}" {who} must return {wanted} for each state, got {got}')
    if output == "action":
        if (wrong := answer[~np.isin(answer, range(count))]).size:
            raise ValueError(
                f"an action is a whole number from 0 to {count - 1}, but {who} returned {wrong[0]:g}"
            )
        return one_hot(answer.ravel().astype(int), count)
    if output == "probabilities":
        if not (
            (answer >= 0).all()
            and np.allclose(sums := answer.sum(axis=1, keepdims=True), 1, atol=HALF_PRECISION)
        ):
            raise ValueError(
                f'{who} returned probabilities that are negative or do not sum to 1; give output="logits" or '
                '"values" if that is what they are'
            )
        return np.asarray(answer / sums)  # half precision keeps only two or three digits of the sum
    scores = np.where(masks, answer, -np.inf).astype(float)
    if not np.isfinite(best := scores.max(axis=1, keepdims=True)).all():
        raise ValueError(f"{who} returned {output} that are NaN or infinite; its training may have diverged")
    if output == "values":
        return one_hot(scores.argmax(axis=1), count)
    weights = np.exp(scores - best)
    return np.asarray(weights / weights.sum(axis=1, keepdims=True))
