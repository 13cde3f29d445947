"""The values of the ``device`` option. Importing this module does not import PyTorch."""

from __future__ import annotations

import re

from tilespeckle.errors import OptionError

DEFAULT_DEVICE = "cpu"
DEFAULT_BACKEND = "numba"
_TORCH_PREFIX = "torch:"


def parse_device(device: object) -> str:
    """Return the canonical name of ``device``, which is a string, a ``torch.device``, or None for the default."""
    name = DEFAULT_DEVICE if device is None else str(device).strip().lower()
    if not re.fullmatch(r"cpu|torch:cpu|cuda(:(0|[1-9][0-9]?))?", name):
        raise OptionError(
            f"device is {device!r}; it must be 'cpu', 'cuda', a CUDA device with its index such as 'cuda:1', "
            "or 'torch:cpu'."
        )
    return name


def get_torch_name(device: str) -> str:
    """Return PyTorch's name for a ``device`` other than the default."""
    return device.removeprefix(_TORCH_PREFIX)


def get_backend_name(device: str) -> str:
    """Return the name of the back end of ``device`` in processing records. It omits the device's index."""
    if device == DEFAULT_DEVICE:
        return DEFAULT_BACKEND
    return _TORCH_PREFIX + get_torch_name(device).partition(":")[0]


def find_device_problem(device: str) -> str | None:
    """Return why this process cannot use ``device`` and how to correct that, or None if it can."""
    if device == DEFAULT_DEVICE:
        return None
    try:
        import torch
    except (ImportError, OSError) as error:
        return f"PyTorch cannot be imported ({error}). Install tilespeckle[gpu], or use device='cpu'."
    torch_device = torch.device(get_torch_name(device))
    if torch_device.type != "cuda":
        return None
    if not torch.backends.cuda.is_built():
        return f"PyTorch {torch.__version__} was built without CUDA. Install a CUDA build, or use device='cpu'."
    device_count = torch.cuda.device_count()
    if not device_count:
        return "PyTorch finds no CUDA device. Check nvidia-smi and CUDA_VISIBLE_DEVICES, or use device='cpu'."
    if (torch_device.index or 0) >= device_count:
        return f"the highest CUDA device index is {device_count - 1}. Use device='cuda:{device_count - 1}' or lower."
    try:
        torch.cuda.init()
    except RuntimeError as error:
        return f"CUDA cannot be initialized ({error}). Correct that, or use device='cpu'."
    return None


def check_local_device(device: str) -> None:
    """Raise `OptionError` unless this process can use ``device``."""
    if problem := find_device_problem(device):
        raise OptionError(f"device is {device!r}, but {problem}")
