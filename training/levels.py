"""The wide means of `tilespeckle.kernels.lattice` as matrix products, which suit both NumPy arrays and tensors."""

from __future__ import annotations

from functools import cache
from typing import Any

import numpy as np
import torch

from tilespeckle.kernels.lattice import SPACING
from training.scenes import Plane


@cache
def _get_lattice_matrices(side: int, radius: int) -> tuple[Plane, Plane]:
    """Return, along one axis, the weights of the pixels at each node and those of the nodes at each pixel."""
    distances = np.abs(np.arange(side) + 0.5 - np.arange(0, side + 1, SPACING)[:, None], dtype=np.float32) / SPACING
    return (radius - distances).clip(0, 1), (1 - distances).clip(0, 1).T


def compute_level(logs: Any, valid: Any, radius: int) -> Any:
    """Return the wide mean of square planes of finite ``logs``, over the pixels where ``valid`` is 1.

    A ``radius`` of 1 gives `lattice.compute_node_means`, and one of 2 gives `lattice.compute_wide_node_means`.
    """
    matrices: Any = _get_lattice_matrices(logs.shape[-1], radius)
    gather, scatter = map(logs.new_tensor, matrices) if isinstance(logs, torch.Tensor) else matrices
    nodes = (gather @ (logs * valid) @ gather.T) / (gather @ valid @ gather.T + 1e-9)
    return scatter @ nodes @ scatter.T
