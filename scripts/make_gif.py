"""Record the optimal policy on the default link as a GIF.

python scripts/make_gif.py docs/images/episode.gif
"""

import sys

import gymnasium as gym
import numpy as np
from PIL import Image

from ehrx_gym import ENV_ID, Link, optimal

policy = optimal.best_reward(Link()).policy
env = gym.make(ENV_ID, render_mode="rgb_array")
observation = env.reset(seed=4)[0]
frames = []
for slot in range(47):
    observation = env.step(policy.predict(observation)[0])[0]
    if slot >= 23:  # by now the timeline is full
        frames.append(np.asarray(env.render()))
# One palette for all frames lets the file store only what changes.
palette = Image.fromarray(np.vstack(frames)).quantize(48, Image.Quantize.FASTOCTREE)
first, *rest = (
    Image.fromarray(frame).quantize(palette=palette, dither=Image.Dither.NONE) for frame in frames
)
path = sys.argv[1] if len(sys.argv) > 1 else "episode.gif"
first.save(path, save_all=True, append_images=rest, duration=700, loop=0, optimize=True)
