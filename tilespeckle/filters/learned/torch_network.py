"""The U-Net in PyTorch, for training and for GPUs. `network.py` evaluates the same weights with numba kernels."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from tilespeckle.filters.learned.network import (
    ERROR_COUNT,
    ERROR_OFFSET,
    INPUT_COUNT,
    KEEP_OFFSET,
    OUTPUT_COUNT,
    SERIES_INPUT_COUNT,
)

CONDITION_SIZE = 4  # the length of `Condition.vector`
_MODULATION_WIDTH = 32
_ERROR_WIDTH = 16
_CHANNEL_ALIGNMENT = 8  # tensor cores need a multiple of this many input channels


class Prediction(NamedTuple):
    """Tensors of (example, polarisation, row, column), in units of the standard deviation of the log speckle."""

    detail: Tensor
    log_error: Tensor  # the logarithm of the standard error of `detail`


class Network(nn.Module):
    """A U-Net of three levels, whose convolutions are scaled and shifted by the condition vector.

    ``widths`` are the channel counts at a half, a quarter and an eighth of the image's resolution. With a
    ``stem_width`` it is the network for series: the stem projects the inputs to that many channels, and a bypass
    also passes them to the second level, because the first is too narrow for all of them.
    """

    def __init__(self, widths: Sequence[int], stem_width: int | None = None) -> None:
        super().__init__()
        fine, middle, coarse = widths
        self.stem = nn.Conv2d(2 * SERIES_INPUT_COUNT, stem_width, 1) if stem_width else None
        self.layer_widths = [fine, fine, middle, coarse, coarse, coarse, coarse, middle, fine]
        input_widths = [stem_width or 2 * INPUT_COUNT, *self.layer_widths[1:]]
        self.convolutions = nn.ModuleList(
            nn.Conv2d(input_width, width, 3, padding=1)
            for input_width, width in zip(input_widths, self.layer_widths, strict=True)
        )
        self.down = nn.ModuleList([nn.Conv2d(fine, middle, 2, 2), nn.Conv2d(middle, coarse, 2, 2)])
        self.up = nn.ModuleList([nn.Conv2d(coarse, 2 * middle, 1), nn.Conv2d(middle, 2 * fine, 1)])
        self.bypass = nn.ModuleList()
        if stem_width:
            self.bypass.extend([nn.Conv2d(stem_width, fine, 3, padding=1), nn.Conv2d(fine, middle, 2, 2)])
        self.last = nn.Conv2d(fine, 2 * OUTPUT_COUNT, 1)
        self.error = nn.ModuleList(
            [nn.Conv2d(fine, _ERROR_WIDTH, 3, padding=1), nn.Conv2d(_ERROR_WIDTH, 2 * ERROR_COUNT, 1)]
        )
        self.modulation = nn.Sequential(
            nn.Linear(CONDITION_SIZE, _MODULATION_WIDTH),
            nn.SiLU(),
            nn.Linear(_MODULATION_WIDTH, 2 * sum(self.layer_widths)),
        )
        for layer in (self.modulation[2], self.last, self.error[1]):
            for parameter in layer.parameters():
                nn.init.zeros_(parameter)

    @classmethod
    def from_file(cls, path: Path) -> Network:
        """Return the network with the widths and the weights of the NPZ file at ``path``."""
        with np.load(path) as stored:
            state = {name: torch.from_numpy(stored[name]) for name in stored}
        widths = [len(state[f"convolutions.{index}.bias"]) for index in (0, 2, 3)]
        network = cls(widths, len(state["stem.bias"]) if "stem.bias" in state else None)
        network.load_state_dict(state)
        return network

    def forward(self, features: Tensor, condition: Tensor) -> Prediction:
        """Return the prediction for ``features`` of (example, polarisation, input, cell row, cell column).

        There are always two polarisations, of which an absent one is zero. ``condition`` has one `Condition.vector`
        for each example. The counts of cell rows and columns must be multiples of 4.
        """
        modulations = self.modulation(condition)[..., None, None].split([2 * width for width in self.layer_widths], 1)

        def convolve(index: int, inputs: Tensor) -> Tensor:
            gain, shift = modulations[index].chunk(2, 1)
            return torch.addcmul(shift, _convolve_aligned(self.convolutions[index], inputs), 1 + gain)

        def upsample(index: int, finer: Tensor, coarser: Tensor) -> Tensor:
            """The coarser level also gates the finer one, and so can select among its channels."""
            gates = self.up[index](coarser).permute(0, 2, 3, 1)[:, :, None, :, None]
            shift, gain = gates.chunk(2, -1)
            cells = finer.permute(0, 2, 3, 1).unflatten(2, (-1, 2)).unflatten(1, (-1, 2))
            return torch.addcmul(shift, cells, 1 + gain).flatten(3, 4).flatten(1, 2).permute(0, 3, 1, 2)

        inputs = features.flatten(1, 2).contiguous(memory_format=torch.channels_last)
        if self.stem:
            inputs = _convolve_aligned(self.stem, inputs)
        fine = convolve(0, inputs).relu()
        fine = fine + convolve(1, fine).relu()
        middle = self.down[0](fine)
        if self.bypass:
            middle = middle + self.bypass[1](self.bypass[0](inputs).relu())
        middle = middle + convolve(2, middle).relu()
        coarse = self.down[1](middle)
        coarse = coarse + convolve(4, convolve(3, coarse).relu())
        coarse = coarse + convolve(6, convolve(5, coarse).relu())
        middle = upsample(0, middle, coarse)
        middle = middle + convolve(7, middle).relu()
        fine = upsample(1, fine, middle)

        outputs = self.last(fine + convolve(8, fine).relu()).float()
        residual, keep_logit, guide_gain = outputs.unflatten(1, (2, 3, 4)).unbind(2)
        smooth = torch.addcmul(residual, guide_gain, features[:, :, 6:INPUT_COUNT].float())
        cells = torch.lerp(smooth, features[:, :, :4].float(), torch.sigmoid(keep_logit - KEEP_OFFSET))
        log_errors = self.error[1](self.error[0](fine).relu()).float() - ERROR_OFFSET
        return Prediction(functional.pixel_shuffle(cells.flatten(1, 2), 2), functional.pixel_shuffle(log_errors, 2))


def _convolve_aligned(layer: nn.Module, inputs: Tensor) -> Tensor:
    """Return ``layer(inputs)``, computed with zero channels appended up to `_CHANNEL_ALIGNMENT`."""
    assert isinstance(layer, nn.Conv2d)
    padding = (0, 0, 0, 0, 0, -layer.in_channels % _CHANNEL_ALIGNMENT)
    if not any(padding):
        return layer(inputs)
    weight = functional.pad(layer.weight, padding)
    return functional.conv2d(functional.pad(inputs, padding), weight, layer.bias, padding=layer.padding)
