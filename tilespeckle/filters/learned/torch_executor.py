"""Run functions on a PyTorch device from any number of tile threads, with bounded device memory."""

from __future__ import annotations

import os
import threading
import weakref
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from tilespeckle.errors import RunError
from tilespeckle.filters.devices import get_torch_name

MAX_STREAM_COUNT = 4
_BYTES_PER_STREAM = 6 << 30  # a GPU gets one stream for each such amount of its memory
_CACHE_FRACTION = 0.25  # of a GPU's memory
_CPU_CACHE_BYTES = 256 << 20


class DeviceExecutor:
    """A few long-lived threads, each with its own CUDA stream, that do all the computation on one device.

    PyTorch keeps cuDNN's execution plans for each thread, so tile threads would each have to build their own.
    """

    def __init__(self, device: torch.device) -> None:
        self.device = device
        self._is_cuda = device.type == "cuda"
        self._cache: dict[int, Tensor] = {}  # by the id of a live host array
        self._cache_limit = _CPU_CACHE_BYTES
        thread_count = 1
        if self._is_cuda:
            total_bytes = torch.cuda.get_device_properties(device).total_memory
            self._cache_limit = int(total_bytes * _CACHE_FRACTION)
            thread_count = min(max(total_bytes // _BYTES_PER_STREAM, 1), MAX_STREAM_COUNT)
        self._threads = ThreadPoolExecutor(thread_count, "tilespeckle-device")
        self._thread_state = threading.local()

    def stage(self, array: NDArray[Any]) -> Tensor:
        """Return a copy of ``array`` in host memory, which is pinned for an asynchronous transfer to a GPU.

        Floats become float32. uint16, which few operators support, is reinterpreted as int16.
        """
        dtype = torch.float32
        if array.dtype == np.uint16:
            array = array.view(np.int16)
            dtype = torch.int16
        tensor = torch.empty(array.shape, dtype=dtype, device="cpu", pin_memory=self._is_cuda)
        np.copyto(tensor.numpy(), array)
        return tensor

    def stage_cached(self, array: NDArray[Any]) -> Tensor:
        """Return a copy of ``array`` that stays on the device until ``array`` is garbage-collected.

        ``array`` must not be modified afterwards. If the cache is full, the copy is in host memory, as from `stage`.
        """
        tensor = self._cache.get(id(array))
        if tensor is not None:
            return tensor
        tensor = self.stage(array)
        if tensor.nbytes + sum(cached.nbytes for cached in self._cache.copy().values()) > self._cache_limit:
            return tensor
        try:
            tensor = tensor.to(self.device)  # this blocks, so that any stream may then read the copy
        except torch.OutOfMemoryError:
            return tensor
        self._cache[id(array)] = tensor
        weakref.finalize(array, self._cache.pop, id(array), None)
        return tensor

    def upload(self, tensor: Tensor) -> Tensor:
        """Return a staged tensor on the device. Call it only from a function that was passed to `run`."""
        return tensor.to(self.device, non_blocking=True)

    def run(self, function: Callable[[], Tensor]) -> NDArray[np.float32]:
        """Call ``function`` on one of the device's threads, and return its result in host memory."""
        try:
            return self._threads.submit(self._run_on_device, function).result()
        except torch.OutOfMemoryError as error:
            raise RunError(
                f"The device {self.device} is out of memory. Use a smaller tile, such as tile=1024, or device='cpu'."
            ) from error

    def _run_on_device(self, function: Callable[[], Tensor]) -> NDArray[np.float32]:
        with torch.no_grad():
            if not self._is_cuda:
                return function().numpy()
            if not hasattr(self._thread_state, "stream"):
                self._thread_state.stream = torch.cuda.Stream(self.device)
                torch.cuda.set_stream(self._thread_state.stream)  # which also selects its device
            result = function().to("cpu", non_blocking=True)
            completion = torch.cuda.Event(blocking=True)  # waiting for the stream itself would spin a core
            completion.record(self._thread_state.stream)
            completion.synchronize()
            return result.numpy()


_executors: dict[tuple[int, torch.device], DeviceExecutor] = {}


def get_executor(device: str) -> DeviceExecutor:
    """Return this process's executor for a value of the ``device`` option. Plain "cuda" is the first visible GPU."""
    torch_device = torch.device("cuda:0" if device == "cuda" else get_torch_name(device))
    key = os.getpid(), torch_device  # a forked child does not inherit its parent's threads
    return _executors.get(key) or _executors.setdefault(key, DeviceExecutor(torch_device))
