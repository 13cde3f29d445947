"""Convert PyTorch tensors to NumPy arrays and back, without importing PyTorch."""

from __future__ import annotations

import sys
from typing import TYPE_CHECKING, TypeGuard

import numpy as np

if TYPE_CHECKING:
    from torch import Tensor


def is_tensor(data: object) -> TypeGuard[Tensor]:
    torch = sys.modules.get("torch")
    return torch is not None and isinstance(data, torch.Tensor)


def convert_to_array(tensor: Tensor) -> np.ndarray:
    """Return the values of a tensor on any device. Floats narrower than float32, such as bfloat16, are widened."""
    if tensor.is_floating_point() and tensor.element_size() < np.dtype(np.float32).itemsize:
        tensor = tensor.detach().cpu().float()
    return tensor.numpy(force=True)


def convert_to_tensor(array: np.ndarray, like: Tensor) -> Tensor:
    """Return ``array`` as a tensor on the device of ``like``. It keeps its own dtype, and has no gradient."""
    return sys.modules["torch"].as_tensor(array, device=like.device)
