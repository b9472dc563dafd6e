"""A network is scored alike in each of torch's forms, or a warning says that it has no one answer."""

import io
import warnings
from functools import partial, wraps

import numpy as np
import pytest
import torch
from torch import nn

from ehrx_gym import Link, score
from ehrx_gym.policy import feasible

pytestmark = [
    pytest.mark.filterwarnings("error::RuntimeWarning"),
    pytest.mark.filterwarnings("ignore:the agent picks a masked action"),
]
FEATURES, MASKS = torch.rand(8, 20), torch.ones(8, 4, dtype=torch.bool)


def table(agent, output="probabilities"):
    return score(agent, observation="features", output=output).policy.probabilities


def layer():
    torch.manual_seed(0)
    return nn.Linear(20, 4)


class Needs(nn.Module):
    def __init__(self):
        super().__init__()
        self.layer = layer()

    def forward(self, obs, legal):
        return self.layer(obs).masked_fill(~legal, -1e9).softmax(-1)


class Takes(Needs):
    def forward(self, obs, greedy: bool = False, action_masks: torch.Tensor | None = None):
        logits = self.layer(obs)
        return (logits if action_masks is None else logits.masked_fill(~action_masks, -1e9)).softmax(-1)


class ByKeyword(Needs):
    def forward(self, obs, *, mask):
        return self.layer(obs).masked_fill(mask.logical_not_(), -1e9).softmax(-1)  # it changes the mask


def reloaded(module):
    torch.jit.save(torch.jit.script(module), file := io.BytesIO())
    return torch.jit.load(io.BytesIO(file.getvalue()))


def exported(module, *inputs):
    return torch.export.export(module, inputs, dynamic_shapes=[{0: torch.export.Dim("batch")}] * len(inputs))


FORMS = {
    "by position": Needs,
    "optional": Takes,
    "by keyword": ByKeyword,
    "compiled": lambda: torch.compile(Takes(), backend="eager"),
    "parallel": lambda: nn.DataParallel(ByKeyword()),
    "traced": lambda: torch.jit.trace(Needs(), (FEATURES, MASKS)),
    "reloaded": lambda: reloaded(Takes()),
    "frozen": lambda: torch.jit.freeze(torch.jit.script(Needs().eval())),
    "exported": lambda: exported(Needs(), FEATURES, MASKS).module(),
}


@pytest.mark.parametrize("form", FORMS)
def test_the_mask_reaches_a_module_in_every_form(form):
    masks = feasible(Link()).copy()
    np.testing.assert_allclose(table(FORMS[form]()), table(layer(), "logits"), atol=1e-6)
    assert np.array_equal(masks, feasible(Link()))


def test_the_mask_reaches_a_function_in_every_form():
    def last(state, level=0, *, mask=None):
        action, mask[:] = np.flatnonzero(mask)[-1], False
        return action

    expected = score(lambda state: [0, 1, 2, 3], output="values")
    decorated = wraps(last)(lambda *given, **named: last(*given, **named))
    hiding = lambda *given: (lambda state, legal: last(state, mask=legal))(*given)  # noqa: E731
    for agent in (last, partial(last, level=1), decorated, hiding):
        assert score(agent) == expected


def test_a_parameter_that_only_sounds_like_the_mask_keeps_its_default():
    expected = score(lambda state: 0)
    for agent in (
        lambda state, mask_penalty=0.0: mask_penalty,
        lambda state, *, mask_value=0: mask_value,
        lambda state, invalid_mask=None: 0 if invalid_mask is None else 3,
        lambda state, *, padding_mask=None: 0 if padding_mask is None else 3,
    ):
        assert score(agent) == expected
    with pytest.warns(RuntimeWarning, match="if its illegal marks the others"):
        score(lambda state, illegal: 0)


def test_memory_that_the_caller_would_hand_back_is_warned_of():
    for agent in (lambda state, hidden=None: (0, hidden), lambda state, mask, hidden=None: (0, hidden)):
        with pytest.warns(RuntimeWarning, match="given no hidden; if that is its memory"):
            score(agent)
    with pytest.warns(RuntimeWarning, match="is recurrent|given no hx") as caught:
        table(torch.jit.script(nn.GRUCell(20, 4)), "logits")
    assert any("is recurrent" in str(each.message) for each in caught)


@pytest.mark.parametrize("precision", [torch.float16, torch.bfloat16])
def test_half_precision_is_scored_to_its_own_rounding(precision):
    net, exact = nn.Sequential(layer(), nn.Softmax(-1)), table(nn.Sequential(layer(), nn.Softmax(-1)))
    net = net.to(precision).eval()
    function = torch.no_grad()(lambda obs: net(torch.as_tensor(obs, dtype=precision)))
    for agent, output in (
        (net, "probabilities"),
        (torch.jit.freeze(torch.jit.script(net)), "probabilities"),
        (function, None),
    ):
        np.testing.assert_allclose(table(agent, output), exact, atol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("space", ["one_hot", "categorical"])
def test_the_values_of_torchrls_actor_are_found_behind_its_action(space):
    from torchrl.modules import QValueActor

    (net := layer()).bias.data += torch.tensor([0.0, 9.0, 3.0, 6.0])  # its first choice is usually masked
    actor = QValueActor(net, in_keys=["observation"], action_space=space)
    assert np.array_equal(table(actor, "values"), table(net, "values"))


class Changing(Needs):
    def __init__(self, change):
        super().__init__()
        self.change, self.calls = change, 0

    def forward(self, obs):
        self.calls += 1
        return self.change(self, self.layer(obs))


@pytest.mark.parametrize(
    "change",
    [
        lambda net, logits: logits + 0.1 * torch.randn_like(logits),
        lambda net, logits: nn.functional.dropout(logits, 0.1),
        lambda net, logits: logits.roll(net.calls, 1),
        lambda net, logits: logits - logits.mean(dim=0),
        lambda net, logits: logits + logits.roll(1, 0),
    ],
    ids=["noise", "dropout", "memory", "batch statistics", "neighbours"],
)
@pytest.mark.parametrize("output", ["logits", "values"])
def test_an_agent_with_no_one_answer_is_warned_of(change, output):
    with pytest.warns(RuntimeWarning, match="two different answers"):
        table(Changing(change), output)


def test_rounding_in_a_wide_network_is_not_taken_for_noise():
    torch.manual_seed(0)
    net = nn.Sequential(
        nn.Linear(20, 512), nn.ReLU(), nn.Linear(512, 512), nn.LayerNorm(512), nn.Linear(512, 4)
    )
    with warnings.catch_warnings(action="error"):
        exact = table(net, "logits")
        np.testing.assert_allclose(table(net.bfloat16(), "logits"), exact, atol=0.02)


def test_a_distribution_is_masked_whatever_the_output_and_its_probabilities_are_not():
    drawing = Changing(lambda net, logits: torch.distributions.Categorical(logits=logits))
    np.testing.assert_allclose(table(drawing), table(layer(), "logits"), atol=1e-6)
    assert not np.allclose(table(Changing(lambda net, logits: logits.softmax(-1))), table(drawing), atol=0.1)
