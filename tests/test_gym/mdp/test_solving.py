import copy
import pickle
import warnings
from dataclasses import dataclass

import gymnasium as gym
import numpy as np
import pytest
from scipy import sparse

from ehrx_gym import (
    Action,
    Link,
    MarkovChannel,
    MarkovHarvest,
    Policy,
    evaluate,
    export,
    mdp,
    models,
    optimal,
)
from ehrx_gym.chains import slots
from ehrx_gym.optimal import many_digits
from support import BEYOND, MARKOV, PROTOCOLS, random_policy, script

pytestmark = pytest.mark.filterwarnings("error")

TAKING_TURNS = MarkovHarvest([[0, 1], [1, 0]], [{0: 1.0}, {9: 1.0}])
LINKS = {
    **{protocol: Link(protocol) for protocol in PROTOCOLS},
    **BEYOND,
    "markov": MARKOV,
    "forgetful": Link(
        battery_capacity=8, channel=MarkovChannel([[0.6, 0.4], [0.5, 0.5]], [0.1, 0.9], memory=10)
    ),
    "residues": Link(feedback_cost=3),
    "periodic": Link("no_feedback", 2, 9, harvest=TAKING_TURNS, channel=0.5),
}
READY = [getattr(models, name) for name in models.__all__]


@pytest.mark.parametrize("link", LINKS.values(), ids=LINKS)
def test_a_links_model_agrees_with_the_links_own_solver(link):
    with warnings.catch_warnings(record=True, action="always") as genie_aided:
        model = mdp.Model.from_link(link)
    assert mdp.solve(model).value == pytest.approx(optimal.best_reward(link).reward, abs=1e-9)
    for floor in (0.0, 0.97 * optimal.max_throughput(link)):
        best = mdp.solve(model, minimize="dropped", per="new_packet", at_least={"decoded": floor})
        assert best.certified and best.value == pytest.approx(optimal.solve(link, floor).pdp, abs=1e-9)
    assert bool(genie_aided) == (link in (BEYOND["sampled"], BEYOND["all"]))
    if genie_aided:  # a policy that skips `memory` slots then does a little otherwise than on the link
        return
    theirs, ours = evaluate(policy := random_policy(link, 0)), mdp.evaluate(model, policy)
    names = {"decoded": "throughput", "dropped": "drop_rate", "cost": "drop_rate", "acked": "ack_rate"}
    for name in (*names, "energy_spent", "energy_harvested"):
        assert ours.means[name] == pytest.approx(getattr(theirs, names.get(name, name)), abs=1e-9)


def test_the_ready_receiver_is_the_default_link_state_by_state():
    model, link = models.receiver(), export.arrays(Link())
    numbers = np.ravel_multi_index(np.array(model.states)[:, :3].T, Link().state_shape)
    assert sorted(state[:3] for state in model.states) == sorted(mdp.Model.from_link().states)
    assert model.actions == tuple(Action) and np.array_equal(model.mask, link.masks[numbers])
    tables, steps = model._tables, link.transitions[:, numbers][..., numbers].swapaxes(0, 1)
    assert tables.transitions.toarray()[model.mask.ravel()] == pytest.approx(steps[model.mask], abs=1e-15)
    for name, theirs in (("decoded", link.decodes), ("dropped", link.drops)):
        assert tables.expected(tables.metrics[name]) == pytest.approx(theirs[numbers] * model.mask, abs=1e-15)
    assert mdp.solve(model).value == pytest.approx(optimal.best_reward(Link()).reward, abs=1e-12)


def test_the_receivers_further_effects_have_their_closed_forms():
    free = {"harvest_rate": 1.0, "harvest_amount": 15, "decode_probability": 1.0}
    for keywords, throughput in (({"arrival_rate": 0.3}, 0.3), ({"ack_loss": 0.5}, 1 / 1.875)):
        assert mdp.solve(models.receiver(**free, **keywords)).value == pytest.approx(throughput)
    woken = mdp.solve(models.receiver(**free, wake_cost=2, arrival_rate=0.3), at_least={"acked": 0.3})
    assert woken.means["energy_spent"] == pytest.approx(0.3 * (7 + 2 * 0.7))  # it wakes after each pause


def test_the_other_ready_models_have_their_closed_forms_with_free_energy():
    dual = models.dual_harvest(transmitter_rate=1, receiver_rate=1, battery_capacity=3)
    assert mdp.solve(dual, minimize="dropped", per="new_packet").value == pytest.approx(
        (1 - np.exp(-1 / 3)) ** 4
    )
    ageing = models.age_of_information(harvest_rate=1, bad_success=0.8, max_energy=1)
    assert mdp.solve(ageing).value == pytest.approx(-1 / 0.8)
    queue = mdp.solve(
        models.queue(harvest_rate=1, harvest_amount=6), minimize="queue", per="sent", at_least={"sent": 0.1}
    )
    assert queue.value == pytest.approx(1)
    turns = models.shared_channel(first_rate=1, second_rate=1, first_success=1, second_success=1)
    assert mdp.solve(turns).value == pytest.approx(-3)


@pytest.mark.parametrize("make", READY)
def test_a_ready_model_checks_its_arguments(make):
    with pytest.raises(ValueError, match="battery_capacity must be a whole number"):
        make(battery_capacity=2.5)
    with pytest.raises(TypeError, match="did you mean 'battery_capacity'"):
        make(battery_capacty=2)


@pytest.mark.parametrize(("threshold", "failure"), [(1, 0.3), (3, 0.3), (6, 0.5), (4, 0.0)])
def test_the_constrained_age_has_its_closed_form(threshold, failure):
    def slot(age, sent, draw):
        return 1 if sent and not draw.bernoulli(failure) else min(age + 1, 70), {"age": age, "sent": sent}

    model, x = mdp.Model(slot, 1, [False, True], {"age": -1}), threshold * (1 - failure) + failure
    expected = {"age": (x**2 + failure) / (2 * (1 - failure) * x) + 1 / 2, "sent": 1 / x}
    assert mdp.evaluate(model, lambda age: age >= threshold).means == pytest.approx(expected, rel=1e-11)
    best = mdp.solve(model, minimize="age", at_most={"sent": 1 / x})
    assert best.certified and best.value == pytest.approx(expected["age"], rel=1e-9)


@pytest.mark.parametrize("first", range(0, 60, 10))
def test_random_models_agree_with_a_linear_program_in_many_digits(first):
    for seed in range(first, first + 10):
        constraints, verdict, error = script("check_models").verdict(seed)
        assert "WRONG" not in verdict and error < 1e-9 and (constraints or verdict == "certified"), seed


def test_quantecon_agrees():
    from quantecon.markov import DiscreteDP

    for make in READY:
        model = make()
        tables, (states, actions) = model._tables, np.nonzero(model.mask)
        reward = tables.expected(tables.weighted(model._reward))[model.mask]
        peer = DiscreteDP(reward, tables.transitions[model.mask.ravel()], 1 - 1e-8, states, actions)
        found = peer.solve("policy_iteration")
        best = mdp.solve(model)
        assert best.value == pytest.approx(1e-8 * found.v[0], rel=1e-5)
        assert best.value == pytest.approx(mdp.evaluate(model, found.sigma).reward, rel=1e-7)


def as_prism(model):
    tables, pairs = model._tables, np.argwhere(model.mask)
    rows = tables.transitions[model.mask.ravel()].tolil()
    lines = ["mdp", "module model", f"s : [0..{len(model.states) - 1}] init 0;"]
    for (state, action), targets, chances in zip(pairs, rows.rows, rows.data, strict=True):
        branches = (f"{chance:.17f}:(s'={to})" for to, chance in zip(targets, chances, strict=True))
        lines.append(f"[a{action}] s={state} -> {' + '.join(branches)};")
    lines.append("endmodule")
    for name, means in ((name, tables.expected(values)) for name, values in tables.metrics.items()):
        items = (f"[a{action}] s={state} : {means[state, action]:.17f};" for state, action in pairs)
        lines += [f'rewards "{name}"', *items, "endrewards"]
    return "\n".join(lines)


def gamble(state, action, draw):
    """From the start, wait for 0.3 a slot, or risk a trap for a cycle that pays 1 a slot."""
    if state == "start":
        following = draw.choice({"trap": 0.4, "high": 0.6}) if action == "risk" else state
        return following, {"gain": 0.3, "rested": True}
    return {"trap": "trap", "high": "low", "low": "high"}[state], {"gain": 2 * (state == "high")}


def test_storm_agrees(tmp_path):
    stormpy = pytest.importorskip("stormpy", reason="stormpy has no wheel for this platform")
    queue, risky = models.queue(), mdp.Model(gamble, "start", ["wait", "risk"], "gain")
    limited = 'multi(R{"queue"}min=? [LRA], R{"energy_spent"}<=0.9 [LRA], R{"overflow"}<=0.05 [LRA])'
    for model, formula, question in (
        (risky, 'R{"gain"}max=? [LRA]', {}),
        (risky, 'R{"gain"}min=? [LRA]', {"minimize": "gain"}),
        (models.shared_channel(), 'R{"first_age"}min=? [LRA]', {"minimize": "first_age"}),
        (queue, limited, {"minimize": "queue", "at_most": {"energy_spent": 0.9, "overflow": 0.05}}),
    ):
        (tmp_path / "model.prism").write_text(as_prism(model))
        program = stormpy.parse_prism_program(str(tmp_path / "model.prism"))
        properties = stormpy.parse_properties(formula, program)
        found = stormpy.model_checking(stormpy.build_model(program, properties), properties[0])
        assert mdp.solve(model, **question).value == pytest.approx(float(found[0]), abs=2e-4)


def test_traps_and_cycles_are_solved_from_the_start():
    best = mdp.solve(mdp.Model(gamble, "start", ["wait", "risk"], "gain"))
    assert best.certified and best.value == pytest.approx(0.6) and best.policy[0].tolist() == [0, 1]
    assert best.distribution("gain") == pytest.approx({0: 0.7, 2: 0.3})
    assert mdp.solve(mdp.Model(gamble, "trap", ["wait", "risk"], "gain")).value == 0


def test_a_long_way_to_a_trap_is_taken_apart_at_once():
    def slot(place, action, draw):
        moved = place + (action == "walk" and 0 < place < 3000) * draw.choice({-1: 0.5, 1: 0.5})
        return moved, {"pay": (place / 3000) ** 2}

    best = mdp.solve(mdp.Model(slot, 1500, ["stay", "walk"], "pay"))  # a convex pay is worth the gamble
    assert best.certified and best.value == pytest.approx(0.5, abs=1e-9)


def test_a_constraint_can_be_met_by_a_draw_on_the_way():
    fork = mdp.Model(lambda state, action, draw: (state or action, {state: 1}), "", ["left", "right"], "left")
    best = mdp.solve(fork, at_least={"right": 0.25})
    assert best.certified and best.policy[0] == pytest.approx([0.75, 0.25])


def test_a_budget_is_kept_by_sending_less_and_not_by_dying():
    def slot(battery, sent, draw):
        if battery < 0 or (sent and battery == 1 and draw.bernoulli(0.01)):
            return -1, {"dead": True}
        return min(battery - sent + draw.bernoulli(0.4), 3), {"sent": sent}

    model = mdp.Model(slot, 3, [0, 1], "sent", lambda battery, sent: not sent or battery > 0)
    best = mdp.solve(model, at_most={"sent": 0.2})
    assert best.certified and best.means == pytest.approx({"sent": 0.2, "dead": 0})
    assert list(best.distribution("state")) == [1, 2, 3]


def test_a_bound_that_needs_memory_is_flagged():
    def rooms(room, action, draw):
        return (1 - room, {}) if action == "move" else (room, {"left": room == 0, "right": room == 1})

    with pytest.warns(optimal.UncertifiedWarning, match="no stationary policy was found"):
        best = mdp.solve(mdp.Model(rooms, 0, ["stay", "move"], "left"), at_least={"right": 0.25})
    assert not best.certified and best.bound == pytest.approx(0.75) and 0.7499 < best.value < best.bound
    assert best.means["right"] >= 0.25
    risky = mdp.Model(gamble, "start", ["wait", "risk"], "gain")  # it can stay for ever, or leave for sure
    with pytest.warns(optimal.UncertifiedWarning, match="misses a constraint, with rested [01];"):
        assert not mdp.solve(risky, at_least={"rested": 0.4}, at_most={"rested": 0.6}).certified


def seasons(rare):
    def slot(state, action, draw):
        season, battery = state
        battery = min(battery - action + draw.bernoulli([0.2, 0.9][season]), 3)
        return (season ^ draw.bernoulli(rare * (1 + season)), battery), {"sent": action}

    return mdp.Model(slot, (0, 0), [0, 1], "sent", lambda state, action: action <= state[1])


def test_a_slowly_mixing_model_is_certified_in_many_digits_or_else_flagged(monkeypatch):
    best = mdp.solve(seasons(1e-13))
    assert best.certified and best.value == pytest.approx((2 * 0.2 + 0.9) / 3, rel=1e-12)
    monkeypatch.setattr(many_digits, "_MOST_WORK", 0)
    with pytest.warns(optimal.UncertifiedWarning, match="double precision is too coarse"):
        assert mdp.solve(seasons(1e-13)).bound > best.value + 1e-7
    monkeypatch.setattr(slots, "_LARGEST_BAND", 0)
    with pytest.warns(RuntimeWarning, match="may have lost digits"):
        mdp.evaluate(seasons(1e-13), lambda state: 1)


@pytest.mark.parametrize(
    ("make", "limits"),
    [
        (lambda: models.dual_harvest(battery_capacity=12), {"power": 0.8}),
        (lambda: models.shared_channel(max_age=7), {"sent": 0.6, "first_age": 2.8}),
        (lambda: models.shared_channel(max_age=14), {}),  # has busy states
        (lambda: models.age_of_information(battery_capacity=12, max_age=25, switch_probability=1e-9), {}),
    ],
)
def test_iterating_agrees_with_factorising(make, limits, monkeypatch):
    model = make()
    factorised, solves = mdp.solve(model, at_most=limits), []
    monkeypatch.setattr(slots, "_CHEAP", 0)
    monkeypatch.setattr(slots, "_FEWEST_PRODUCTS", 0)
    refiner = slots.krylov.Refiner
    monkeypatch.setattr(slots.krylov, "Refiner", lambda _, *more: solves.append(1) or refiner(1e12, *more))
    iterated = mdp.solve(model, at_most=limits)
    assert solves and iterated.certified and iterated.value == pytest.approx(factorised.value, rel=1e-9)
    assert mdp.evaluate(model, factorised.policy).occupation == pytest.approx(
        factorised.occupation, abs=1e-12
    )


@pytest.mark.parametrize("way", ["N", "T"])
def test_slots_among_the_busy_states_shrink_an_error_and_leave_a_solution_alone(way):
    rng, busy = np.random.default_rng(0), np.arange(3, 40, 10)
    matrix = rng.random((40, 40))
    matrix[:, busy] *= 1e9
    matrix *= 0.9 / matrix.sum(axis=1, keepdims=True)
    right, steps = rng.random(40), matrix if way == "N" else matrix.T
    solution = np.linalg.solve(np.eye(40) - steps, right)
    with_busy, without = (slots._player(sparse.csr_array(matrix), each, way) for each in (busy, busy[:0]))
    assert with_busy(right, solution) == pytest.approx(solution, rel=1e-12)
    for play, played in ((with_busy, 25), (without, 7)):
        left = np.linalg.matrix_power(steps, played) @ solution
        assert solution - play(right, 0 * right) == pytest.approx(left, rel=1e-5, abs=1e-8)


@pytest.mark.slow
def test_rough_evaluations_do_not_run_away_on_a_long_battery(monkeypatch):
    """The optimal values span about 130. With an endless horizon, the rough ones grow past 1e100."""
    spans, roughly = [], slots.SlotChain.roughly

    def watched(*arguments):
        values, gain = roughly(*arguments)
        spans.append(np.ptp(values))
        return values, gain

    monkeypatch.setattr(slots.SlotChain, "roughly", watched)
    assert mdp.solve(
        models.receiver(battery_capacity=1100, wake_cost=2, ack_loss=0.15, arrival_rate=0.8)
    ).certified
    assert 0 < max(spans) < 1000


def test_a_doubtful_iteration_is_warned_of_where_factorising_is_out_of_reach(monkeypatch):
    model = models.age_of_information(battery_capacity=12, max_age=25, switch_probability=1e-9)
    for name in ("_CHEAP", "_FEWEST_PRODUCTS", "_OUT_OF_REACH"):
        monkeypatch.setattr(slots, name, 0)
    with pytest.warns(RuntimeWarning, match="may have lost digits"):
        mdp.evaluate(model, lambda state: int(state.age > 3))


@pytest.mark.parametrize(("goal", "sign"), [("minimize", -1), ("maximize", 1)])
def test_the_optimum_of_a_ratio_earns_the_most_at_its_prices(goal, sign):
    model, limits = models.queue(), {"at_least": {"sent": 0.3}, "at_most": {"energy_spent": 0.7}}
    best = mdp.solve(model, **{goal: "queue"}, per="sent", **limits)
    assert any(best.penalties.values())
    sent, spent = best.penalties["sent"] - sign * best.value, -best.penalties["energy_spent"]
    priced = model.with_reward({"queue": sign, "sent": sent, "energy_spent": spent})
    assert mdp.evaluate(priced, best.policy).reward == pytest.approx(mdp.solve(priced).value, abs=1e-7)


def test_a_penalty_is_the_slope_of_the_optimum(sensor):
    best, eased = (mdp.solve(sensor, minimize="age", at_most={"sent": limit}) for limit in (0.2, 0.2 + 1e-6))
    assert best.penalties == pytest.approx({"sent": (best.value - eased.value) / 1e-6}, rel=1e-5)
    assert (
        best.means["sent"] <= 0.2 and best.bound <= best.value and best.reward == pytest.approx(-best.value)
    )
    assert mdp.solve(sensor, at_most={"sent": 0.9}).penalties == {"sent": 0}


def test_a_limit_that_can_only_just_be_met_is_met(sensor):
    most = mdp.solve(sensor, maximize="sent").value
    assert mdp.solve(sensor, at_least={"sent": most}).certified
    assert mdp.solve(sensor, at_most={"sent": 0}).value == -12
    assert mdp.solve(sensor, at_least={"sent": 0.1}, at_most={"sent": 0.1}).means["sent"] == pytest.approx(
        0.1
    )


def test_constraints_that_cannot_be_met_are_refused(sensor):
    with pytest.raises(
        optimal.InfeasibleError, match="no policy has a mean sent at least 0.5: the nearest has sent 0.39"
    ) as caught:
        mdp.solve(sensor, at_least={"sent": 0.5})
    assert str(pickle.loads(pickle.dumps(caught.value))) == str(caught.value)
    with pytest.raises(optimal.InfeasibleError, match="age at most 4 and sent at most 0.1"):
        mdp.solve(sensor, at_most={"age": 4, "sent": 0.1})


@pytest.mark.parametrize(
    ("question", "message"),
    [
        *(({key: "aeg"}, f"{key} names 'aeg'.* 'age', 'sent'") for key in ("maximize", "minimize", "per")),
        *(({key: {"aeg": 1}}, f"{key} names 'aeg'.* 'age', 'sent'") for key in ("at_least", "at_most")),
        ({"at_most": "sent"}, "must be a dict of means"),
        ({"maximize": "age", "minimize": "sent"}, "not both"),
        ({"per": "sent"}, "denominator can be 0 or less: some policy gives sent a mean of 0 "),
    ],
)
def test_a_wrong_question_is_refused(sensor, question, message):
    with pytest.raises(ValueError, match=message):
        mdp.solve(sensor, **question)


def test_any_number_of_actions_is_solved():
    for count in (1, 200):
        model = mdp.Model(
            lambda state, action, draw: (action % 2, {"m": action * state}), 0, range(count), "m"
        )
        assert mdp.solve(model).value == count - 1


def test_the_forms_of_a_policy_agree(sensor):
    rule = lambda state: "send" if state.age > 3 else "wait"  # noqa: E731
    numbers = [int(state.age > 3 and state.battery > 0) for state in sensor.states]
    forms = (rule, numbers, np.eye(2)[numbers], lambda state: {rule(state): 1.0})
    assert len({mdp.evaluate(sensor, each).reward for each in forms}) == 1
    draws = np.random.default_rng(0)
    with pytest.warns(RuntimeWarning, match="two different answers"):
        mdp.evaluate(sensor, lambda state: sensor.actions[draws.integers(2)])


@pytest.mark.parametrize(
    ("policy", "message"),
    [
        (lambda size: np.ones(size), r"action 'send' in state State\(battery=0, age=1\), where it is masked"),
        (lambda size: np.full(size, 2), "from 0 to 1, but the policy has 2"),
        (lambda size: np.ones((size, 2)), "sum to 1"),
        (lambda size: np.ones((2, size)), "in the order of model.states"),
        (lambda size: lambda state: "sleep", r"one of the actions \['wait', 'send'\]"),
        (lambda size: random_policy(Link(), 0), "suits only a model from Model.from_link"),
    ],
)
def test_a_policy_that_does_not_fit_is_refused(sensor, policy, message):
    with pytest.raises(ValueError, match=message):
        mdp.evaluate(sensor, policy(len(sensor.states)))


def test_a_figure_shows_each_states_action():
    best = mdp.solve(model := models.age_of_information(), at_most={"energy_spent": 0.2})
    figure = best.figure("age", "battery")
    assert [axes.get_title() for axes in figure.axes] == ["channel = 0", "channel = 1"]
    colours = [each.get_facecolor() for each in figure.legends[0].get_patches()]
    for state, row in zip(model.states, best.policy, strict=True):
        assert (
            tuple(figure.axes[state.channel].images[0].get_array()[state.battery, state.age - 1])
            == colours[row.argmax()]
        )
    assert (
        sum(len(axes.lines[0].get_xdata()) for axes in figure.axes)
        == (best.policy.max(axis=1) < 1 - 1e-6).sum()
        > 0
    )
    assert len(best.figure(0, 1, where={"channel": 1}).axes) == 1
    for arguments, message in ((("batery",), "did you mean 'battery'"), ((0, 1, {"channel": 2}), "no state")):
        with pytest.raises(ValueError, match=message):
            best.figure(*arguments)


def test_a_result_prints_and_displays_names_as_text():
    best = mdp.solve(mdp.Model(lambda state, action, draw: ("$a^$", {"<b>": 2}), "$a^$", ["$_$"], "<b>"))
    assert str(best).splitlines() == [
        "value      2",
        "bound      2",
        "certified  True",
        "reward     2",
        "mean <b>   2",
    ]
    assert "&lt;b&gt;" in (page := best._repr_html_()) and "<b>" not in page and "<img" in page


def test_a_links_subclass_with_a_field_of_its_own_is_warned_of():
    @dataclass(frozen=True)
    class Waking(Link):
        wake_cost: int = 2

    class Described(Link):
        @property
        def receive_cost(self):
            return self.sample_cost + self.decode_cost

    for use in (
        optimal.best_reward,
        mdp.Model.from_link,
        lambda link: Policy.from_callable(link, lambda state: 0),
        lambda link: gym.make("EHReceiverARQ-v0", link=link),
        lambda link: gym.make("EHReceiverARQ-v0", link=link, leak=1),
    ):
        with pytest.warns(RuntimeWarning, match="Waking adds wake_cost to Link.*mdp.Model"):
            use(Waking())
        use(Described())
    assert copy.deepcopy(Waking(wake_cost=5)).wake_cost == 5
