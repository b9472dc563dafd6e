import numpy as np
import pytest

from ehrx_gym.traces import TraceWarning, fit_channel

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(scope="module")
def decodes():
    """A Gilbert channel drawn as geometric runs: bad ones of mean 5, and good ones of mean 20."""
    runs = np.random.default_rng(0).geometric([0.05, 0.2], (4000, 2)).ravel()[:-1]
    return np.repeat(np.arange(len(runs)) % 2 == 0, runs)


def test_a_known_channel_is_recovered(decodes):
    fit = fit_channel(decodes)
    assert np.array(fit.channel.transition) == pytest.approx(np.array([[0.8, 0.2], [0.05, 0.95]]), abs=0.005)
    assert fit.channel.decode_probabilities == (0, 1) and not fit.independent


def test_transitions_are_counted_and_a_missing_value_is_a_loss():
    fit = fit_channel([1, 1, 0, np.nan, 0, 1, 1, 1])
    assert np.array(fit.channel.transition) == pytest.approx(np.array([[2 / 3, 1 / 3], [1 / 4, 3 / 4]]))


def test_levels_on_either_side_give_the_same_channel(decodes):
    rssi = np.where(decodes, -85, -90) + np.random.default_rng(1).integers(5, size=len(decodes))
    expected = fit_channel(decodes).channel
    assert fit_channel(rssi, -85).channel == fit_channel(-170 - rssi, -84, below=True).channel == expected


@pytest.mark.parametrize("below", [False, True])
def test_further_states_keep_the_threshold_as_an_edge_and_run_from_worst_to_best(below):
    fit = fit_channel(np.tile([1, 2, 3, 4, 5, 6], 50), 2.5, 3, below=below)
    assert fit.edges == ((5, 2.5) if below else (2.5, 5))
    assert fit.channel.decode_probabilities == ((0, 0, 1) if below else (0, 1, 1))
    assert fit.channel.transition[1] == ((0.5, 0.5, 0) if below else (0, 0.5, 0.5))


@pytest.mark.parametrize("period", [256, 65536, 2**32])
def test_gaps_in_sequence_numbers_are_losses_through_wraps_repeats_and_late_packets(period, decodes):
    numbers = np.flatnonzero(decodes) + 250
    numbers = np.repeat(numbers, 1 + (numbers % 97 == 0))
    for at in range(5, len(numbers) - 9, 101):
        if numbers[at + 1] - numbers[at] < 4:
            numbers[[at, at + 1]] = numbers[[at + 1, at]]
    assert np.array_equal(fit_channel(numbers % period, sequence=True).decodes, decodes)


def test_a_sender_that_starts_over_loses_nothing():
    with pytest.warns(TraceWarning, match="start over once.*after 599"):
        fit = fit_channel([*range(300), *range(302, 600), *range(50)], sequence=True)
    assert (len(fit.decodes), fit.decodes.sum()) == (650, 648)


def test_an_independent_channel_is_taken_for_one_19_times_in_20():
    logs = np.random.default_rng(2).random((200, 500)) < 0.7
    assert 0.92 < np.mean([fit_channel(log).independent for log in logs]) < 0.99


@pytest.mark.parametrize(
    ("values", "keywords", "message"),
    [
        ([-80, -90], {}, "only 1 and 0, not -80; give threshold="),
        ([1, 1, 1], {}, "no loss.*channel=1"),
        ([-80, -90, -85], {"threshold": 85}, "no decode.*from -90 to -80"),
        ([1, 1, 0, 0], {}, "does not come back"),
        ([1, 0, 1], {"states": 3}, "needs levels"),
        ([1, 0, 1], {"below": True}, "needs levels"),
        ([1, 5, 1], {"threshold": 2, "states": 3}, "only 2 distinct"),
        ([1, 2, 4], {"threshold": 2, "sequence": True}, "one or the other"),
        ([-112, -111, -110], {"sequence": True}, "choose their column"),
        ([1, 2, 10**9], {"sequence": True}, "leap from 2"),
        (np.arange(60_000) * 900, {"sequence": True}, "too far for losses"),
        ([], {}, "at least 2"),
    ],
)
def test_what_cannot_be_fitted_is_explained(values, keywords, message):
    with pytest.raises(ValueError, match=message):
        fit_channel(values, **keywords)
