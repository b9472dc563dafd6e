import re
from dataclasses import fields

import pytest

import ehrx_gym
from ehrx_baselines.studies.link_options import LinkOptions
from ehrx_gym import Link, MarkovChannel, Rayleigh
from ehrx_gym.link import differences, from_description

STORED = MarkovChannel.on_off(0.7, 4, csi="current")


@pytest.mark.parametrize(
    ("flags", "link"),
    [
        ("--bad-run 5 --memory 20", Link(channel=MarkovChannel.on_off(0.5, 5, memory=20))),
        (
            "--doppler 0.1 --channel-states 3 --tx-power 2 --csi current",
            Link(channel=MarkovChannel.rayleigh(0.1, 3, tx_power=2, csi="current")),
        ),
        ("--harq chase --channel-rate 2 --leak 0.5", Link(channel=Rayleigh(rate=2), harq="chase", leak=0.5)),
        ("--harq 0.2,0.7", Link(harq=[0.2, 0.7])),
        ("--link bursty.toml --leak 0", Link(channel=STORED)),
        ("--link bursty.toml --bad-run 8", Link(channel=MarkovChannel.on_off(0.7, 8, csi="current"), leak=1)),
        ("--link bursty.toml --csi sampled", Link(channel=MarkovChannel.on_off(0.7, 4), leak=1)),
        ("--link bursty.toml --channel rayleigh", Link(leak=1)),
    ],
)
def test_flags_describe_the_links_beyond_the_paper(flags, link, ehrx):
    Link(channel=STORED, leak=1).save("bursty.toml")
    assert from_description(ehrx(f"solve --json {flags}").json["link"]) == link


@pytest.mark.parametrize(
    ("words", "falling"),
    [
        ("bad-run 20,5,2 --csi current", True),
        ("good-share 0.4,0.6 --csi current", True),
        ("doppler 0.01,0.2 --csi current", True),
        ("csi sampled,current --bad-run 5", True),
        ("harq none,chase,incremental", True),
        ("leak 0:1:0.5", False),
    ],
)
def test_sweep_varies_them(words, falling, ehrx):
    pdps = [row["pdp"] for row in ehrx(f"sweep {words} --json").json["results"]]
    assert pdps == sorted(set(pdps), reverse=falling)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--csi current", "add --bad-run or --doppler"),
        ("--bad-run 5 --tx-power 2", "describe the whole channel"),
        ("--doppler 0.1 --k-factor 2", "Rayleigh fading only"),
        ("--channel-states 3", "needs --doppler"),
        ("--bad-run 5 --harq chase", "HARQ on a Markov channel"),
        ("--channel 0.5 --harq chase", "only a probability"),
        ("--bad-run 5 --memory 100000", "a memory of at most 7,812"),
    ],
)
def test_flags_that_do_not_fit_get_one_line(flags, message, ehrx):
    assert message in ehrx(f"solve {flags}").error


def test_flags_never_discard_a_channel_in_silence(ehrx):
    Link(channel=MarkovChannel.rayleigh(0.1, 3, csi="current")).save("ray.toml")
    for flags in ("--snr-db 5", "--doppler 0.2"):
        assert (
            "to replace it, give --channel rayleigh with all of"
            in ehrx(f"solve --link ray.toml {flags}").error
        )
    assert "give both --good-share and --bad-run" in ehrx("solve --link ray.toml --bad-run 5").error
    assert "the channel's flags change nothing" in ehrx("solve --harq 0.3,0.6 --snr-db 3").err


ONLY_FLAGS = {each.name for each in fields(LinkOptions)} - {each.name for each in fields(Link)} - {"link"}


@pytest.mark.parametrize(
    "make",
    [Link, ehrx_gym.ReceiverEnv, ehrx_gym.ReceiverVectorEnv, lambda **link: ehrx_gym.ReceiverEnv(link)],
)
def test_a_flags_name_as_a_keyword_gets_the_python_that_sets_it(make):
    assert "harvest_rate" in ONLY_FLAGS
    for name in ONLY_FLAGS:
        with pytest.raises(TypeError, match=f"'{name}'; set it as in ") as refusal:
            make(**{name: 1})
        assert eval(f"Link({str(refusal.value).partition(' as in ')[2]})", vars(ehrx_gym)) != Link()


def test_a_flags_name_in_a_link_file_gets_a_table_to_write_instead(tmp_path):
    path, header = tmp_path / "link.toml", 'format = "ehrx-link"\nversion = 1\n'
    for name in ONLY_FLAGS:
        path.write_text(f"{header}{name} = 1\n")
        with pytest.raises(ValueError, match=f"link.toml is not a valid.*'{name}'; use the ") as refusal:
            Link.load(path)
        [(table, lines)] = re.findall(r"the table \[(\w+)\], which may hold ([^;]*)", str(refusal.value))
        path.write_text(header + "\n".join([f"[{table}]", *lines.split(", ")]))
        assert differences(Link.load(path), Link()) == ["harvest" if "harvest" in name else "channel"]


def test_a_rate_given_as_the_harvest_is_sent_to_its_flag(ehrx):
    assert "use --harvest-rate" in ehrx("solve --harvest 0.3").error


def test_a_link_file_without_its_header_is_told_both_lines(tmp_path):
    (path := tmp_path / "link.toml").write_text("max_attempts = 3\n")
    with pytest.raises(ValueError, match="begin it with the lines") as refusal:
        Link.load(path)
    path.write_text("\n".join([*re.findall(r"\w+ = \S+", str(refusal.value)), path.read_text()]))
    assert Link.load(path) == Link(max_attempts=3)
