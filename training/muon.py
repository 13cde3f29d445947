"""Jordan's Muon optimiser, for convolutions, in a form that a CUDA graph can capture."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

_QUINTIC = 3.4445, -4.7750, 2.0315
_MOMENTUM = 0.95


def _orthogonalise(matrices: Tensor) -> Tensor:
    """Return ``matrices`` with all singular values near 1, by five Newton-Schulz iterations."""
    linear, cubic, quintic = _QUINTIC
    matrices = matrices / (matrices.norm(dim=(1, 2), keepdim=True) + 1e-12)
    matrices = matrices.bfloat16() if matrices.is_cuda else matrices
    for _ in range(5):
        gram = matrices @ matrices.mT
        polynomial = torch.baddbmm(gram, gram, gram, beta=cubic, alpha=quintic)
        matrices = torch.baddbmm(matrices, polynomial, matrices, beta=linear)
    return matrices.float()


class Muon(torch.optim.Optimizer):
    """All matrices are padded to one shape and orthogonalised as one batch, which takes few kernel launches.

    Updates are scaled to the size of AdamW's, so that one ``learning_rate`` serves both.
    """

    def __init__(self, parameters: Iterable[Tensor], learning_rate: Tensor, weight_decay: float) -> None:
        super().__init__(parameters, {"lr": learning_rate, "weight_decay": weight_decay})
        self.weights: list[Tensor] = self.param_groups[0]["params"]
        row_count = max(len(weight) for weight in self.weights)
        column_count = max(weight[0].numel() for weight in self.weights)
        self.gradients = self.weights[0].new_zeros((len(self.weights), row_count, column_count))
        scales = [0.2 * max(len(weight), weight[0].numel()) ** 0.5 for weight in self.weights]
        self.scales = self.gradients.new_tensor(scales)[:, None, None]
        self.state[self.weights[0]]["momentum"] = torch.zeros_like(self.gradients)

    def _get_views(self, padded: Tensor) -> list[Tensor]:
        """Return the part of ``padded`` that belongs to each weight, in that weight's shape."""
        return [
            matrix[: len(weight), : weight[0].numel()].view(weight.shape)
            for matrix, weight in zip(padded, self.weights, strict=True)
        ]

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        (group,) = self.param_groups
        for view, weight in zip(self._get_views(self.gradients), self.weights, strict=True):
            assert weight.grad is not None
            view.copy_(weight.grad)
        momentum = self.state[self.weights[0]]["momentum"].lerp_(self.gradients, 1 - _MOMENTUM)
        updates = _orthogonalise(self.gradients.lerp(momentum, _MOMENTUM)) * (self.scales * group["lr"])
        retained_fraction = 1 - group["lr"] * group["weight_decay"]
        for view, weight in zip(self._get_views(updates.neg_()), self.weights, strict=True):
            torch.addcmul(view, weight, retained_fraction, out=weight)
