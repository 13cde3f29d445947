"""The arithmetic of convolutions on a GPU, set for one thread so that PyTorch's global flags stay the user's."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, Literal

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

# "split_tf32" convolves the high and the low bits of the inputs separately on tensor cores. It is as accurate as
# float32, because the weights are stored as float16, which TF32 represents exactly.
Precision = Literal["float32", "split_tf32", "tf32", "float16"]

_TF32_MASK = -1 << 13  # the sign, the exponent and the first 10 of the 23 mantissa bits of a float32


@contextmanager
def use_precision(precision: Precision, device: torch.device) -> Iterator[None]:
    """Run this thread's convolutions in ``precision``, with deterministic algorithms and no cuDNN autotuning."""
    with (
        torch.autocast(device.type, torch.float16, enabled=precision == "float16"),
        _ConvolutionMode(precision),
    ):
        yield


class _ConvolutionMode(TorchFunctionMode):
    """Replaces ``conv2d``, which reads the flags in ``torch.backends.cudnn``, by the operator that takes them."""

    def __init__(self, precision: Precision) -> None:
        super().__init__()
        self._precision = precision

    def __torch_function__(
        self,
        function: Callable[..., Any],
        types: object,
        args: Sequence[Any] = (),
        kwargs: Mapping[str, Any] | None = None,
    ) -> Any:
        if function is torch.conv2d:
            function = self._convolve_split if self._precision == "split_tf32" else self._convolve
        return function(*args, **kwargs or {})

    def _convolve_split(self, inputs: Tensor, weight: Tensor, bias: Tensor | None, *args: Any, **kwargs: Any) -> Tensor:
        high_bits = (inputs.view(torch.int32) & _TF32_MASK).view(torch.float32)
        result = self._convolve(high_bits, weight, bias, *args, **kwargs)
        return result.add_(self._convolve(inputs - high_bits, weight, None, *args, **kwargs))

    def _convolve(
        self,
        inputs: Tensor,
        weight: Tensor,
        bias: Tensor | None = None,
        stride: Sequence[int] = (1, 1),
        padding: Sequence[int] = (0, 0),
        dilation: Sequence[int] = (1, 1),
        groups: int = 1,
    ) -> Tensor:
        return torch._convolution(
            inputs,
            weight,
            bias,
            stride,
            padding,
            dilation,
            transposed=False,
            output_padding=(0, 0),
            groups=groups,
            benchmark=False,
            deterministic=True,
            cudnn_enabled=True,
            allow_tf32=self._precision in ("split_tf32", "tf32"),
        )
