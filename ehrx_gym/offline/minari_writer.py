"""Logged data as a Minari dataset. Whole episodes go to Minari's own writer, which then needs no JAX."""

import tempfile
import warnings
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec

from ehrx_gym import mdp
from ehrx_gym.base import checks, progress
from ehrx_gym.base.extras import install_hint
from ehrx_gym.link import describe

try:
    import h5py  # noqa: F401  (Minari's own error for it comes late)
    import minari
    from minari.data_collector import EpisodeBuffer
    from minari.dataset.minari_dataset import parse_dataset_id
    from minari.dataset.minari_storage import MinariStorage
    from minari.namespace import create_namespace, list_local_namespaces
    from minari.storage import get_dataset_path
except ImportError as error:
    raise ModuleNotFoundError(
        f"to_minari needs the offline extra of ehrx-gym; run: {install_hint('offline')}"
    ) from error

if TYPE_CHECKING:
    from ehrx_gym.offline.data import Data

_VERSION = 1  # of the infos and the metadata
_TEXTS = ("algorithm_name", "author", "author_email", "code_permalink", "description")
_OWN_KEYS = ("action_mask", "action_probability", "state_number")


def write(data: "Data", dataset_id: str, texts: dict[str, Any]) -> Any:
    """The dataset is written in a hidden folder, which Minari does not list, and then moved into place."""
    namespace = _namespace(dataset_id)
    _check(data, dataset_id, texts)
    spec, model = _spec(data), data.model
    env = gym.make(spec) if data.link else gym.make(spec, model=model)
    policies = {"ref_min_score": data._task.uniform(), "ref_max_score": mdp.solve(model).policy}
    scores = {key: mdp.evaluate(model, each, horizon=data._length).value for key, each in policies.items()}
    if scores["ref_max_score"] <= scores["ref_min_score"]:
        warnings.warn(
            f"over {data._length:,} slots the long-run optimal policy earns no more than the uniform one, so "
            "Minari's normalised scores will mean nothing; compare returns, or collect longer episodes",
            RuntimeWarning,
            stacklevel=3,
        )
    if rest := len(data) % data._length:
        warnings.warn(
            f"the last episode has {rest:,} slots, but the reference scores are for {data._length:,}, so its "
            "normalised score will be off; collect a multiple of episode_slots",
            RuntimeWarning,
            stacklevel=3,
        )
    metadata = {name: {text} if name.startswith("author") else text for name, text in texts.items()} | scores
    metadata |= {
        "dataset_id": dataset_id,
        "minari_version": minari.__version__,
        "ehrx_format_version": _VERSION,
    }
    root = get_dataset_path().absolute()  # Minari fails to write under a relative path
    with tempfile.TemporaryDirectory(prefix=".", dir=root) as hidden, progress.shown():
        (folder := Path(hidden, "dataset")).mkdir()
        storage = MinariStorage.new(folder / "data", env.observation_space, env.action_space, spec, "hdf5")
        storage.update_metadata(metadata)
        storage.update_episodes(_episodes(data))
        if namespace and namespace not in list_local_namespaces():
            create_namespace(namespace)
        folder.rename(root / dataset_id)  # it fails if another process has taken the id meanwhile
    return minari.load_dataset(dataset_id)


def _namespace(dataset_id: str) -> str | None:
    with suppress(TypeError, ValueError):
        namespace: str | None = parse_dataset_id(dataset_id)[0]
        if namespace is None or {"", "data"}.isdisjoint(namespace.split("/")):  # "data" marks a dataset
            return namespace
    raise ValueError(
        f'a dataset\'s id has the form of "ehrx/mine-v0" or "mine-v0", got {dataset_id!r}; end it in a '
        'version such as "-v0", and use only letters, digits, "-" and "_". A namespace needs two characters '
        'or more, and cannot be "data"'
    )


def _check(data: "Data", dataset_id: str, texts: dict[str, Any]) -> None:
    checks.known_names("keyword of to_minari", texts, _TEXTS)
    for name, text in texts.items():
        if not isinstance(text, str):
            raise ValueError(f"{name} must be a text, got {text!r}")
    if (path := get_dataset_path(dataset_id)).exists():
        raise ValueError(
            f"the Minari dataset {dataset_id!r} exists already in {path}; give another name or version, or "
            f"first call minari.delete_dataset({dataset_id!r})"
        )
    for name in data.model.metrics:
        if name in (*_OWN_KEYS, "", ".") or "/" in name or "\0" in name:
            raise ValueError(
                f"the metric {name!r} cannot be a key of a dataset's infos, which have no '/' in a name, and "
                f"hold {', '.join(_OWN_KEYS)} too; rename it"
            )


def _spec(data: "Data") -> EnvSpec:
    """One that JSON can hold, and so without a model."""
    name, link = ("EHReceiverARQ-v0", {"link": describe(data.link)}) if data.link else ("EHModel-v0", {})
    return replace(
        gym.spec(name), kwargs={"observation": data.observation, **link}, max_episode_steps=data._length
    )


def _episodes(data: "Data") -> Iterator[EpisodeBuffer]:
    observations = data._task.observations(data.observation)
    for first in progress.track("writing episodes", range(0, len(data), data._length)):
        episode: Any = replace(data, _log=data._log[:, first : first + data._length])
        states = np.append(episode.states[0], episode.next_states)
        yield EpisodeBuffer(
            observations=observations[states],
            actions=episode.actions,
            rewards=episode.rewards,
            terminations=np.zeros_like(episode.truncations),
            truncations=episode.truncations,
            infos={
                **{name: np.insert(each, 0, 0) for name, each in episode.metrics.items()},
                "action_mask": data.model.mask[states].astype(np.int8),
                "action_probability": np.append(1.0, episode.action_probabilities),
                "state_number": states,
            },
        )
