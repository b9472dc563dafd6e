import ctypes
import math
import re
import shutil
import subprocess
from fractions import Fraction

import numpy as np
import pytest

from ehrx_gym import Link, Policy, evaluate, export, myopic, optimal
from ehrx_gym.policy import feasible, observations
from ehrx_gym.readable import header, sensors
from support import random_policy, rates_of

pytestmark = pytest.mark.skipif(not (shutil.which("cc") and shutil.which("c++")), reason="needs C and C++")
STRICT = ["-Wall", "-Wextra", "-Werror", "-pedantic", "-Wconversion", "-Wshadow"]
# Between two values of `random` that give one action, all do; `tally` with every = 1 does not assume it.
DRIVER = """
#include "policy.h"
#include "policy.h"
static void split(const unsigned *state, uint32_t low, uint32_t high, uint32_t *counts) {
    unsigned action = ehrx_action(state, (uint16_t)low);
    if (action == ehrx_action(state, (uint16_t)high)) counts[action] += high - low + 1;
    else split(state, low, (low + high) / 2, counts), split(state, (low + high) / 2 + 1, high, counts);
}
void tally(const unsigned *state, int count, int every, uint32_t *counts) {
    for (uint32_t random; count--; state += EHRX_STATE_SIZE, counts += 4)
        if (every) for (random = 0; random < 65536; random++) counts[ehrx_action(state, (uint16_t)random)]++;
        else split(state, 0, 65535, counts);
}
"""


def built(text, folder, more=""):
    """The header as a library, once it has passed as C99 and as C++."""
    (folder / "policy.h").write_text(text)
    (folder / "driver.c").write_text(DRIVER + more)
    for command in (
        ["c++", "-x", "c++", "-fsyntax-only"],
        ["cc", "-std=c99", "-shared", "-fPIC", "-o", "policy.so"],
    ):
        done = subprocess.run([*command, *STRICT, "driver.c"], cwd=folder, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
    return ctypes.CDLL(str(folder / "policy.so"))


def chances(library, states, every=False):
    states, counts = np.ascontiguousarray(states, np.uintc), np.zeros((len(states), 4), np.uint32)
    library.tally(states.ctypes, len(states), every, counts.ctypes)
    return counts / 65536


def code_of(text):
    return re.sub(r"/\*.*?\*/", "", text, flags=re.S)


def off_avr(code):
    return re.sub(r"#ifdef __AVR__.*?#else", "", code, flags=re.S)


def test_the_compiled_header_is_the_policy_in_every_state(policy, tmp_path):
    link, text = policy.link, export.c_header(policy)
    library, states = built(text, tmp_path), observations(link, "state")
    table = chances(library, states)
    assert np.abs(table - policy.probabilities.reshape(-1, 4)).max() < 2**-16
    assert not table[~feasible(link)].any()

    rng = np.random.default_rng(0)
    some = np.append(rng.integers(len(table), size=4), np.argsort(table.max(axis=1))[:4])
    assert (chances(library, states[some], every=True) == table[some]).all()

    wild = np.where(rng.random(states.shape) < 0.4, rng.choice([300, 65535, 2**32 - 1], states.shape), states)
    clamped = np.ravel_multi_index(np.minimum(wild, np.array(link.state_shape) - 1).T, link.state_shape)
    assert (chances(library, wild) == table[clamped]).all()

    exact = evaluate(Policy(link, table.reshape(policy.probabilities.shape)))
    assert f"as rounded:      PDP {exact.pdp:.9g}, throughput {exact.throughput:.9g}\n" in text
    assert not re.search(r"float|double|alloc|\d\.\d|#include <(?!stdint)", off_avr(code_of(text)))
    assert len(re.findall(r"state\[EHRX_\w+\], 0 to", text)) == len(link.state_shape)


def test_the_stated_figures_are_those_after_rounding():
    best = optimal.solve(Link(), 0.38)
    figures = header.write(best.policy)[1]
    assert (figures.throughput, figures.drop_rate) == pytest.approx(
        rates_of(header.rounded(best.policy)), 1e-11
    )
    assert 1e-10 < abs(figures.throughput - best.throughput) < 1e-5


def test_a_large_battery_adds_nothing_to_the_tables():
    small, large = (export.c_header(myopic(Link(battery_capacity=size))) for size in (15, 5000))
    assert len(large) < len(small) + 50


def test_a_battery_past_16_bits_compiles_only_where_unsigned_holds_it(tmp_path):
    text = export.c_header(
        myopic(Link(battery_capacity=70_000, max_attempts=1, sample_cost=66_000, harvest={70_000: 1}))
    )
    assert chances(built(text, tmp_path), [[66_003, 0, 0], [66_004, 0, 0]]).argmax(axis=1).tolist() == [2, 3]
    with pytest.raises(AssertionError, match="ehrx_needs_a_wider_unsigned"):
        built(text.replace("~0u", "0xffffu"), tmp_path)


def test_any_name_stays_in_its_comment(tmp_path):
    plain = export.c_header(myopic(Link()))
    text = header.write(myopic(Link()), ["a*/ b /* c ??/\n#error d\\\n é\u202e " + "*/" * 60])[0]
    built(text, tmp_path)
    assert code_of(text) == code_of(plain) and text.isascii()


@pytest.mark.parametrize(
    ("quantum", "capacitor", "low", "high"),
    [("5e-6", "470e-6", "2.0", "3.3"), ("1e-5", "1e-4", "0", "5"), ("3.7e-3", "1.5", "1.8005", "2.7005")],
)
def test_millivolts_become_whole_quanta(quantum, capacitor, low, high, tmp_path):
    def exact(volts):
        energy = Fraction(capacitor) * (min(volts, Fraction(high)) ** 2 - Fraction(low) ** 2) / 2
        return max(math.floor(energy / Fraction(quantum)), 0)

    policy = myopic(Link(battery_capacity=exact(Fraction(high))))
    extra = sensors.quanta(float(quantum), float(capacitor), (float(low), float(high)))
    more = "unsigned quanta(uint32_t millivolts) { return ehrx_quanta(millivolts); }\n"
    library = built(header.write(policy, extras=[extra])[0], tmp_path, more)
    inputs = [*range(5100), 65536, 2**31 - 1]
    assert [library.quanta(each) for each in inputs] == [exact(Fraction(each, 1000)) for each in inputs]


@pytest.mark.parametrize(("edges", "scale"), [((12.5, 180.0, 4000.2), 1), ((0.07, 0.3), 1000)])
def test_a_reading_becomes_its_regime(edges, scale, tmp_path):
    more = "unsigned regime(int32_t reading) { return ehrx_regime(reading); }\n"
    text = header.write(myopic(Link()), extras=[sensors.regime(edges)])[0]
    library, readings = built(text, tmp_path, more), np.arange(-5, 4100)
    assert f"#define EHRX_READING_SCALE {scale}\n" in text
    wanted = np.searchsorted(edges, readings / scale, side="right")
    assert [library.regime(each) for each in readings.tolist()] == wanted.tolist()


def test_two_policies_share_a_file_only_under_two_prefixes(tmp_path):
    first, second = myopic(Link()), myopic(Link(sample_cost=5))
    (tmp_path / "night.h").write_text(export.c_header(second))
    with pytest.raises(AssertionError, match="Another policy has these names.*--prefix"):
        built(export.c_header(first), tmp_path, '#include "night.h"\n')
    extras = [sensors.quanta(5e-6, 470e-6, (2.0, 3.3)), sensors.regime([12.5])]
    text = header.write(second, ["from ehrx_a.json"], extras, "atNight_")[0]
    assert re.findall(r"(?i)ehrx_\w*", text) == ["ehrx_a"]
    (tmp_path / "night.h").write_text(text)
    more = """#include "night.h"
    unsigned both(void) {
        unsigned state[ATNIGHT_STATE_SIZE] = {7, 0, 0};
        return 10 * ehrx_action(state, 0) + atNight_action(state, 0);
    }
    """
    assert built(export.c_header(first), tmp_path, more).both() == 30


@pytest.mark.parametrize("prefix", ["", "2nd", "a b", "_a", "a__b", "é", "a*/", "a\n", None])
def test_a_prefix_must_be_a_name_in_c(prefix):
    with pytest.raises(ValueError, match="the prefix must be a letter"):
        export.c_header(myopic(Link()), prefix)


ON_AVR = """
#include <avr/io.h>
#include <avr/sleep.h>
#include "policy.h"
static void put(unsigned letter) { while (!(UCSR0A & 1 << UDRE0)) {} UDR0 = (uint8_t)letter; }
int main(void) {
    unsigned state[EHRX_STATE_SIZE];
    UCSR0B = 1 << TXEN0;
    for (state[0] = 0; state[0] <= EHRX_CAPACITY; state[0]++, put(10))
        for (state[1] = 0; state[1] < EHRX_MAX_ATTEMPTS; state[1]++)
            for (state[2] = 0; state[2] < 2; state[2]++) put('0' + ehrx_action(state, 30000));
    sleep_mode();
    return 0;
}
"""


@pytest.mark.skipif(
    not (shutil.which("avr-gcc") and shutil.which("simavr")), reason="needs avr-gcc and simavr"
)
def test_tables_larger_than_its_ram_run_on_an_atmega(tmp_path):
    def run(*command):
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=60)
        assert done.returncode == 0, done.stderr
        return done.stdout + done.stderr

    policy = header.rounded(random_policy(Link(battery_capacity=300, max_attempts=2), 0))
    text = export.c_header(policy)
    assert int(re.search(r"(\d+)[\s*]+bytes", text)[1]) > 2048
    (tmp_path / "policy.h").write_text(text), (tmp_path / "main.c").write_text(ON_AVR)
    for language in (["-x", "c++"], ["-std=c99"]):
        run("avr-gcc", *language, "-mmcu=atmega328p", "-Os", *STRICT, "main.c", "-o", "main.elf")
    assert run("avr-size", "main.elf").split()[7:9] == ["0", "0"]  # data and bss
    printed = re.findall(r"([0-3]{4})\.", run("simavr", "-m", "atmega328p", "-f", "16000000", "main.elf"))
    expected = (policy.probabilities.cumsum(axis=-1) * 65536 <= 30000).sum(axis=-1)
    assert "".join(printed) == "".join(map(str, expected.ravel()))
