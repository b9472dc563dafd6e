import copy

import gymnasium as gym
import numpy as np
import pygame
import pytest
from moviepy import VideoFileClip

from ehrx_gym import ENV_ID, Link
from support import MARKOV


def played(mode, actions, **keywords):
    env = gym.make(ENV_ID, render_mode=mode, **keywords)
    env.reset(seed=0)
    for action in actions:
        env.step(action)
    return env


def test_text_shows_the_protocol():
    env = played("ansi", [2, 1, 1, 0, 3], max_attempts=2, battery_capacity=9, harvest={6: 1}, channel=1)
    assert env.render().splitlines()[:6] == [
        "slot 5   decoded 2   dropped 1   PDP 0.333",
        "battery [#############..] 8/9   attempt 1/2, not decoded",
        "battery |6 6|9 9|9",
        "sample  |D .|? .|D",
        "end     |. A|. !|A",
        "harvest |6 6|6 6|6",
    ]


@pytest.mark.parametrize("link", [Link(), MARKOV, Link(battery_capacity=0, max_attempts=40)])
def test_frames_are_images_that_follow_the_episode(link):
    first, second = (played("rgb_array", [3] * steps, link=link).render() for steps in (29, 30))
    assert first.shape == (320, 720, 3) and first.dtype == np.uint8
    assert (first != second).any()


def test_the_window_shows_the_frame_and_survives_a_copy():
    env = played("human", [2])
    shown = pygame.surfarray.array3d(pygame.display.get_surface()).swapaxes(0, 1)
    assert (shown == played("rgb_array", [2]).render()).all()
    assert copy.deepcopy(env).render() is None
    env.close()
    assert not pygame.display.get_init()


def test_a_batch_renders_what_its_environments_would():
    batches = [
        gym.make_vec(ENV_ID, 2, how, render_mode="ansi", link=MARKOV, max_episode_steps=9)
        for how in ("sync", "vector_entry_point")
    ]
    for envs in batches:
        envs.reset(seed=[1, 2])
        for _ in range(17):
            envs.step(np.array([2, 3]))
    assert batches[0].render() == batches[1].render()
    assert "regime" in batches[1].render()[0]


def test_record_video_works_without_a_screen(tmp_path):
    env = gym.wrappers.RecordVideo(gym.make(ENV_ID, render_mode="rgb_array"), str(tmp_path / "video"))
    env.reset(seed=0)
    for _ in range(7):
        env.step(2)
    env.close()
    [video] = (tmp_path / "video").glob("*.mp4")
    with VideoFileClip(str(video)) as clip:
        assert tuple(clip.size) == (720, 320) and clip.duration == pytest.approx(2, abs=0.3)
