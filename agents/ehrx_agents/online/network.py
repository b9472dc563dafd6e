"""The small network of the learners for few slots."""

import itertools

import numpy as np
import torch

from ehrx_gym.base.arrays import Array


class Network:
    """Two hidden layers on observations from 0 to 1. Its outputs start at 0.

    It is plain tensors, since at this size the bookkeeping of `torch.nn` costs as much as the arithmetic.
    """

    def __init__(self, inputs: int, width: int, outputs: int, generator: torch.Generator) -> None:
        sizes = list(itertools.pairwise((inputs, width, width, outputs)))
        self.weights = [torch.randn(size, generator=generator) / size[0] ** 0.5 for size in sizes]
        self.weights[-1].zero_()
        self.biases = [torch.zeros(size[1]) for size in sizes]
        for tensor in self.tensors():
            tensor.requires_grad_()

    def tensors(self) -> list[torch.Tensor]:
        """The weights and the biases."""
        return [*self.weights, *self.biases]

    def __call__(self, observations: Array) -> torch.Tensor:
        values = torch.from_numpy(observations * 2)
        for weight, bias in zip(self.weights[:-1], self.biases[:-1], strict=True):
            values = torch.nn.functional.silu(torch.addmm(bias, values, weight))
        return torch.addmm(self.biases[-1], values, self.weights[-1])

    def answer(self, observation: Array) -> Array:
        """The outputs for one observation, without a gradient."""
        with torch.no_grad():
            outputs: Array = self(np.asarray(observation, dtype=np.float32)[None])[0].numpy()
        return outputs
