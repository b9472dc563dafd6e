import re
from fractions import Fraction

import numpy as np
import pytest

from ehrx_gym import Link, MarkovChannel, export, optimal
from support import BEYOND, MARKOV

SHORT = Link(battery_capacity=8, channel=MarkovChannel.on_off(memory=3))
FOR_STORM = {  # its multi-objective query is slow on many states
    "paper": Link(),
    "markov": MARKOV,
    **{name: BEYOND[name] for name in ("current", "harq", "leak", "harq and spells")},
    "sampled": Link("adaptive", 2, 4, 2, 0, 1, {0: 0.4, 2: 0.6}, MarkovChannel.on_off(0.5, 2.5, memory=8)),
}
UNEVEN = [Link(harvest={0: 1 - 0.3, 6: 0.3}), Link(harvest={0: 1e-30, 1: 1 / 3, 7: 2 / 3}), MARKOV, SHORT]


@pytest.mark.parametrize("link", [Link(), MARKOV, BEYOND["current"], BEYOND["harq and spells"], SHORT])
def test_all_forms_hold_the_same_process(link):
    dense, sparse, table = (
        export.arrays(link, 2),
        export.arrays(link, 2, sparse=True),
        export.toy_text(link, 2),
    )
    transitions, rewards = np.zeros_like(dense.transitions), np.zeros_like(dense.rewards)
    for state, action in np.ndindex(rewards.shape):
        for chance, following, reward, terminated in table[state][action]:
            transitions[action, state, following] += chance
            rewards[state, action] += chance * reward
            assert not terminated
    assert np.allclose(transitions, dense.transitions) and np.allclose(rewards, dense.rewards)
    assert np.array_equal([matrix.toarray() for matrix in sparse.transitions], dense.transitions)


def test_value_iteration_on_the_arrays_finds_the_best_reward():
    mdp, values = export.arrays(Link()), np.zeros(128)
    for _ in range(3000):
        change = (mdp.rewards + (mdp.transitions @ values).T).max(axis=1) - values
        values += change / 2
    assert change == pytest.approx(0.3412094364, rel=1e-8)


def test_dense_arrays_have_a_limit():
    with pytest.raises(ValueError, match="sparse=True"):
        export.arrays(Link(battery_capacity=5000))


def prism_program(link, folder):
    stormpy = pytest.importorskip("stormpy", reason="stormpy has no wheel for this platform")
    (folder / "link.prism").write_text(export.prism(link))
    return stormpy, stormpy.parse_prism_program(str(folder / "link.prism"))


@pytest.mark.parametrize("link", FOR_STORM.values(), ids=FOR_STORM)
def test_storm_agrees_on_the_prism_model(link, tmp_path):
    stormpy, program = prism_program(link, tmp_path)

    def storm(formula):
        properties = stormpy.parse_properties(formula, program)
        model = stormpy.build_model(program, properties)
        return stormpy.model_checking(model, properties[0])[model.initial_states[0]]

    highest = optimal.max_throughput(link)
    assert storm('R{"decoded"}max=? [LRA]') == pytest.approx(highest, abs=1e-5)
    floor = round(0.95 * highest, 3)
    least_drops = storm(f'multi(R{{"dropped"}}min=? [LRA], R{{"decoded"}}>={floor} [LRA])')
    assert least_drops == pytest.approx(optimal.solve(link, floor).evaluation.drop_rate, abs=1e-4)


@pytest.mark.parametrize("link", UNEVEN)
def test_prism_branches_sum_to_exactly_1(link):
    commands = [line for line in export.prism(link).splitlines() if "->" in line]
    assert {sum(map(Fraction, re.findall(r"([\d.]+):\(", command))) for command in commands} == {1}


@pytest.mark.parametrize("link", UNEVEN)
@pytest.mark.parametrize("exact", [False, True])
def test_storms_exploration_checks_pass(link, exact, tmp_path):
    stormpy, program = prism_program(link, tmp_path)
    options = stormpy.BuilderOptions()
    options.set_exploration_checks(True)
    assert stormpy.build_model[stormpy.Rational if exact else float](program, options=options).nr_states > 50
