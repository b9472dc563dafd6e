import numpy as np
import pytest
import stormpy

from ehrx_gym import Link, export, optimal
from support import MARKOV


@pytest.mark.parametrize("link", [Link(), MARKOV])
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


@pytest.mark.parametrize(("link", "floor"), [(Link(), 0.38), (MARKOV, 0.22)])
def test_storm_agrees_on_the_prism_model(link, floor, tmp_path):
    (tmp_path / "link.prism").write_text(export.prism(link))
    program = stormpy.parse_prism_program(str(tmp_path / "link.prism"))

    def storm(formula):
        properties = stormpy.parse_properties(formula, program)
        model = stormpy.build_model(program, properties)
        return stormpy.model_checking(model, properties[0])[model.initial_states[0]]

    assert storm('R{"decoded"}max=? [LRA]') == pytest.approx(optimal.max_throughput(link), abs=1e-5)
    least_drops = storm(f'multi(R{{"dropped"}}min=? [LRA], R{{"decoded"}}>={floor} [LRA])')
    assert least_drops == pytest.approx(optimal.solve(link, floor).evaluation.drop_rate, abs=1e-4)
