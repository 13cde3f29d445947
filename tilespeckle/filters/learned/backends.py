"""Select the implementation of the networks for a device."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

from tilespeckle.filters.base import Outputs
from tilespeckle.filters.devices import DEFAULT_DEVICE, check_local_device
from tilespeckle.filters.learned import planes, rings
from tilespeckle.filters.learned.network import Condition


class Backend(NamedTuple):
    """Each function takes the bands, the weights file, the condition, and whether to return standard errors."""

    estimate_image: Callable[[Sequence[planes.ChannelPlanes], Path, Condition, bool], Outputs]
    estimate_series: Callable[[Sequence[rings.SeriesPlanes], Path, Condition, bool], Outputs]


def load_backend(device: str) -> Backend:
    """Return the numba kernels for the default device. Any other device imports PyTorch."""
    if device == DEFAULT_DEVICE:
        return Backend(planes.estimate_image, rings.estimate_series)
    check_local_device(device)  # a worker may have joined the cluster after the client's check
    from tilespeckle.filters.learned import torch_backend

    return Backend(partial(torch_backend.estimate_image, device), partial(torch_backend.estimate_series, device))
