import copy
import dataclasses
import gzip
import io
import itertools
import math
import pickle
import random
import sys
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from ehrx_gym import mdp, models, score
from ehrx_gym.base import progress
from support import SAMPLES


class Node(NamedTuple):
    battery: int
    age: int


def made(slot, start=0, actions=("go",), reward="m", **keywords):
    return mdp.Model(slot, start, actions, reward, **keywords)


def test_every_sequence_of_draws_gets_its_probability():
    def slot(state, action, draw):
        tries = draw.choice({2: 0.25, 5: 0.75, 9: 0.0})
        wins = sum(draw.bernoulli(np.float64(0.3)) for _ in range(tries))
        return state, {"wins": wins, "sure": draw.bernoulli(1) and not draw.bernoulli(1 - 0.9 - 0.1)}

    exact = mdp.evaluate(made(slot, reward="wins"), [0])
    binomial = lambda n, k: math.comb(n, k) * 0.3**k * 0.7 ** (n - k)  # noqa: E731
    expected = {k: 0.25 * binomial(2, k) + 0.75 * binomial(5, k) for k in range(6)}
    assert exact.distribution("wins") == pytest.approx(expected, rel=1e-13)
    assert exact.distribution("sure") == pytest.approx({True: 1})


def test_a_float32_probability_does_not_round_the_others_of_its_slot():
    def slot(state, action, draw):
        first = draw.bernoulli(0.7) and draw.choice({0: np.float32(0.5), 1: np.float32(0.5)})
        return state, {"m": first and draw.bernoulli(1e-50)}

    assert mdp.evaluate(made(slot), [0]).reward == pytest.approx(0.35e-50, rel=1e-14, abs=0)


def test_probabilities_that_miss_1_by_a_rounding_error_are_refused_with_the_remedy():
    tenths = np.full(10, 0.1, np.float32)
    for make in (
        lambda: made(lambda state, action, draw: (draw.choice(dict(enumerate(tenths))), {"m": 1})),
        lambda: mdp.Model.from_arrays([np.tile(tenths, (10, 1))], np.zeros((10, 1))),
    ):
        with pytest.raises(ValueError, match=r"sum to 1\.000000\d+; that is a rounding error, as of float32"):
            make()


def test_a_slot_may_fill_one_dict_of_metrics_again_and_again():
    metrics = {}

    def slot(state, action, draw):
        metrics["m"] = draw.choice({1: 0.25, 2: 0.75})
        return state, metrics if draw.bernoulli(0.5) else dict(metrics)

    assert mdp.evaluate(made(slot), [0]).distribution("m") == pytest.approx({1: 0.25, 2: 0.75})


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize(
    "values",
    [
        (np.float32(0.1), 0.1),
        (np.float32(1), 1 + 1e-9),
        (np.float32(2**24), 2**24 + 1),
        (np.float16(2048), 2049),
    ],
)
def test_metrics_that_numpy_rounds_to_be_equal_keep_their_own_values(values, order):
    def slot(state, action, draw):
        return state, {"m": values[::order][action]}

    model = made(slot, actions=[0, 1])
    assert [mdp.evaluate(model, [action]).reward for action in (0, 1)] == list(map(float, values[::order]))


def test_metrics_may_come_as_a_row_of_a_table():
    rows = pd.DataFrame({"m": [1.0, 3.0], "other": [0.0, 1.0]})
    model = made(lambda state, action, draw: (state, rows.iloc[int(draw.bernoulli(0.25))]))
    assert mdp.evaluate(model, [0]).means == pytest.approx({"m": 1.5, "other": 0.25})


def test_a_metric_that_is_left_out_is_zero():
    model = made(lambda state, action, draw: (1 - state, {"m": 3} if state else {"other": 0.5}))
    assert mdp.evaluate(model, [0, 0]).means == {"other": 0.25, "m": 1.5}


@pytest.mark.parametrize(
    "states",
    [
        [5, -1, 0.5, 7],
        ["off", None, "bad", "good"],
        [(1, "b"), (0, "c"), (1, "a"), (2, "a")],
        [(3,), (), (1, 2), (1, 2, 0)],
        [frozenset("c"), frozenset("ab"), frozenset("ac"), frozenset("b")],
    ],
)
def test_the_order_of_states_and_features_does_not_depend_on_that_of_the_draws(states):
    def made_with(outcomes):
        chances = {each: (1 + states.index(each)) / 10 for each in outcomes}
        return made(lambda state, action, draw: (draw.choice(chances), {"m": states.index(state)}), states[0])

    one, other = made_with(states), made_with(states[::-1])
    assert one.states == other.states == tuple(states)
    assert np.array_equal(one._observer("features").table, other._observer("features").table)
    for model in (one, other):
        exact = mdp.evaluate(model, [0] * 4)
        assert exact.occupation[:, 0] == pytest.approx([0.1, 0.2, 0.3, 0.4])
        assert exact.means["m"] == pytest.approx(2)


def test_a_real_action_is_not_taken_for_its_number():
    model = mdp.Model(lambda state, power, draw: (state, {"m": power}), 0, [0.0, 0.5, 1.0, 2.0], "m")
    assert mdp.evaluate(model, lambda state: 2.0).reward == mdp.evaluate(model, [3]).reward == 2
    for call in (lambda: mdp.evaluate(model, [2.0]), lambda: score(lambda observation: 2.0, model)):
        with pytest.raises(ValueError, match=r"place in model\.actions"):
            call()


def test_states_are_numbered_from_the_start(sensor):
    assert sensor.states[0] == (0, 1)
    assert sensor.actions == ("wait", "send") and sensor.metrics == ("age", "sent")
    assert sensor.mask.tolist() == [[True, state.battery > 0] for state in sensor.states]
    number = sensor.states.index((3, 1))
    assert sensor.index((3, 1)) == sensor.index([3, 1]) == sensor.index(np.array([3, 1])) == number
    for state in ((9, 1), {}, "a"):
        with pytest.raises(ValueError, match="not one of the model's states"):
            sensor.index(state)
    with pytest.raises(ValueError, match="read-only"):
        sensor.mask[0] = True


def forever(draw):
    while draw.bernoulli(0.5):
        pass
    return 0


@pytest.mark.parametrize(
    ("result", "message"),
    [
        (lambda draw: (draw.choice({0: 0.5, 1: 0.4}), {}), "sum to 0.9;"),
        (lambda draw: (draw.choice({0: 1.5, 1: -0.5}), {}), "dict of outcomes and their probabilities"),
        (lambda draw: (draw.choice({0: math.nan, 1: 1}), {}), "dict of outcomes and their probabilities"),
        (lambda draw: (draw.choice([0, 1]), {}), "dict of outcomes and their probabilities"),
        (lambda draw: (draw.bernoulli(1.2), {}), "from 0 to 1, but got 1.2"),
        (lambda draw: (draw.bernoulli(math.nan), {}), "from 0 to 1, but got nan"),
        (lambda draw: (forever(draw), {}), "draws never end"),
        (lambda draw: (0, {"m": math.nan}), "metric 'm' is NaN"),
        (lambda draw: (0, {"m": math.inf}), "metric 'm' is inf"),
        (lambda draw: (0, {"m": "high"}), "metric 'm' is 'high'"),
        (lambda draw: (0, {"m": [1]}), r"metric 'm' is \[1\]"),
        (lambda draw: (0, {"m": 1 if draw.bernoulli(0.5) else np.ones(2)}), "metric 'm' is array"),
        (lambda draw: (0, None), "must return the next state and a dict"),
        (lambda draw: (0, {3: 1}), "name must be a string"),
        (lambda draw: ((0, [1]), {}), "cannot be hashed"),
        (lambda draw: Node(0, 1), "must return the next state and a dict"),
        (lambda draw: None, "must return the next state and a dict"),
        (lambda draw: (0, {"m": random.random() < 0.01}), "take all chance from draw"),
        (lambda draw, calls=itertools.count(): (0, {"m": next(calls) > 5}), "keep all memory in the state"),  # noqa: B008
    ],
)
def test_a_mistake_in_a_slot_names_its_state_and_action(result, message):
    def slot(state, action, draw):
        return result(draw) if (state, action) == (2, "b") else ((state + 1) % 3, {"m": 0})

    random.seed(0)
    with pytest.raises(ValueError, match=f"^in state 2 with action 'b', .*{message}"):
        made(slot, actions=["a", "b"])


def test_a_slots_own_error_keeps_its_type_and_names_the_state():
    with pytest.raises(ZeroDivisionError, match="in state 2 with action 'go'"):
        made(lambda state, action, draw: (state + 1, {"m": 1 / (2 - state)}))


def test_a_state_that_grows_is_named():
    def slot(state, action, draw):
        return Node(min(state.battery + draw.bernoulli(0.5), 3), state.age + 1), {"m": 0}

    with pytest.raises(
        ValueError, match=r"over 400 states, and is still growing: age has reached \d+ [^;]*;"
    ) as caught:
        made(slot, Node(0, 0), max_states=400)
    assert "battery" not in str(caught.value)
    noise = np.random.default_rng(0)
    with pytest.raises(ValueError, match="take all chance from draw"):  # which is why this one grows
        made(lambda state, action, draw: (noise.random(), {"m": 0}), max_states=400)


@pytest.mark.filterwarnings("error")
def test_a_rounding_error_in_a_state_is_warned_of():
    def draining(tidy):
        return made(lambda level, action, draw: (tidy(level - 0.1) if level >= 0.1 else 0.3, {"m": 1}), 0.3)

    assert len(draining(lambda level: round(level, 6)).states) == 4
    with pytest.warns(RuntimeWarning, match=r"state takes the value 0.[01]99999"):
        draining(float)
    assert len(made(lambda level, action, draw: (1 / 3, {"m": 1}), math.pi).states) == 2


def test_chance_too_rare_to_be_seen_is_found_in_the_shared_generators():
    with pytest.warns(RuntimeWarning, match="drawn from random or numpy.random"):
        made(lambda state, action, draw: (0, {"m": random.random() < 1e-15}))


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"feasible": lambda state, action: state != 1}, "no action is feasible in state 1"),
        ({"feasible": lambda state, action: [False]}, "feasible must return True or False"),
        ({"start": [0]}, r"start \[0\] cannot be hashed"),
        ({"reward": "n"}, "reward names 'n', which is no metric of the model; its slots give 'm', 'k'"),
        ({"reward": {"m": math.nan}}, r"reward\['m'\] must be a finite number"),
        ({"reward": 3}, "a metric's name or a dict"),
        *(({"actions": each}, "list of distinct values") for each in ([], "go", 3, ["a", "a"], {"a", "b"})),
    ],
)
def test_a_wrong_argument_is_refused(keywords, message):
    with pytest.raises(ValueError, match=message):
        made(lambda state, action, draw: (1 - state, {"m": 1, "k": 2}), **keywords)


STAY, SWAP = np.eye(3), np.roll(np.eye(3), 1, axis=1)


def test_arrays_keep_their_numbers_and_masked_rows_are_not_read():
    rewards, mask = np.array([[1, 0], [5, math.nan], [2, 0]]), [[1, 1], [1, 0], [1, 1]]
    model = mdp.Model.from_arrays([sparse.csr_array(STAY), SWAP * [[1], [7], [1]]], rewards, mask, start=2)
    best = mdp.solve(model)
    assert model.states == (2, 0, 1) and best.value == 5 and best.policy.argmax(axis=1).tolist() == [1, 1, 0]


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"transitions": [STAY, SWAP * 0.9]}, "in state 0 with action 1, .* sum to 0.9"),
        ({"transitions": [STAY, 2 * SWAP - STAY]}, "in state 0 with action 1, .* least is -1"),
        ({"transitions": np.stack([STAY, SWAP], axis=1)}, "swapaxes"),
        ({"rewards": np.zeros((2, 3))}, r"shape \(3, 2\), got \(2, 3\)"),
        (
            {"rewards": [[0, 0], [0, math.nan], [0, 0]]},
            "in state 1 with action 1, the metric 'reward' is NaN",
        ),
        ({"mask": [[1, 1], [1, 1], [0, 0]]}, "no action is feasible in state 2"),
        ({"start": 3}, "from 0 to 2"),
    ],
)
def test_wrong_arrays_are_refused(keywords, message):
    with pytest.raises(ValueError, match=message):
        mdp.Model.from_arrays(**{"transitions": [STAY, SWAP], "rewards": np.zeros((3, 2))} | keywords)


def test_a_pickle_holds_neither_the_slot_nor_any_cache(sensor):
    model = models.queue()
    before = pickle.dumps(model)
    mdp.solve(model), model.index(model.states[1]), model._observer("features")
    assert pickle.dumps(model) == before and type(pickle.loads(before).states[0]) is type(model.states[0])
    again = pickle.loads(pickle.dumps(sensor))
    assert (
        again == sensor != model
        and hash(again) == hash(sensor)
        and again.states[3].age == sensor.states[3].age
    )
    assert models.queue(harvest_rate=0.41) != model and copy.deepcopy(model) is model


def test_the_stored_sample_of_a_pickle_opens():
    stored = pickle.loads(gzip.decompress((SAMPLES / "models-v1.pickle.gz").read_bytes()))
    assert stored["solution"].certified and stored["score"].regret > 0
    assert mdp.solve(stored["solution"].model).value == pytest.approx(stored["solution"].value)
    assert mdp.solve(stored["link"]).value == pytest.approx(0.34121, abs=1e-5)
    single, batch = stored["envs"]
    assert [single.step(1)[4]["regret"] for _ in range(20)] == pytest.approx(stored["regrets"])
    assert [batch.step([1, 0])[0].tolist() for _ in range(20)] == stored["observations"]


@dataclasses.dataclass(frozen=True)
class Nested:
    levels: tuple
    mode: str


def test_components_are_found_in_dataclasses_and_nested_tuples():
    def slot(state, action, draw):
        return Nested(((state.levels[0] + 1) % 3, 0.5), draw.choice({"on": 0.5, "off": 0.5})), {"m": 1}

    model = made(slot, Nested((0, 0.5), "on"))
    features = model.observations("features")
    assert features[model.index(Nested((1, 0.5), "off"))].tolist() == [1, 0, 0, 1, 0]
    assert model.index([1, 0.5, "off"]) == model.index(Nested((1, 0.5), "off"))
    assert mdp.solve(model).figure("levels[0]", "mode").axes[0].get_ylabel() == "mode"


def test_long_work_shows_progress_on_a_terminal_only(monkeypatch):
    monkeypatch.setattr(progress, "_PATIENCE", 0.0)
    monkeypatch.setattr(progress, "_INTERVAL", 0.0)
    for is_terminal in (False, True):
        monkeypatch.setattr(sys, "stderr", stream := io.StringIO())
        stream.isatty = lambda is_terminal=is_terminal: is_terminal
        mdp.solve(models.queue())
        assert bool(stream.getvalue()) == is_terminal
    assert "\rcompiling states: " in stream.getvalue() and "\rsolving: " in stream.getvalue()
    assert stream.getvalue().endswith(" \r")
