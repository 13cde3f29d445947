"""The interface of a filter that runs neural networks. Importing it loads no weights and no network kernels."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, ClassVar, Self

from pydantic import PrivateAttr

from tilespeckle.filters.base import Filter, Outputs
from tilespeckle.filters.devices import DEFAULT_DEVICE
from tilespeckle.speckle import Image, NoiseModel

if TYPE_CHECKING:
    from tilespeckle.filters.learned.rings import SeriesPlanes


class NetworkFilter(Filter):
    """Filters an image with `estimate`, and a date of a series or of a span with `estimate_series`.

    Unlike a classical filter, it reads `Inputs.levels`, returns `Outputs.errors`, runs on any device, and supports
    only the range of noise that it was trained on.
    """

    field_margin: ClassVar[int]  # the margin of `Inputs.levels`, in pixels

    _device: str = PrivateAttr(DEFAULT_DEVICE)  # not a field, because records and fingerprints must not contain it

    @property
    def device(self) -> str:
        return self._device

    def copy_to_device(self, device: str) -> Self:
        """Return a copy of this filter that runs on ``device``."""
        copy = self.model_copy()
        copy._device = device
        return copy

    @abstractmethod
    def estimate_series(
        self,
        blocks: Sequence[Image],
        bands: Iterable[SeriesPlanes],
        noise: Sequence[NoiseModel],
        weights_path: Path,
        *,
        is_guided: bool,
        with_errors: bool,
    ) -> Outputs:
        """Return the estimate of the network in ``weights_path`` for one date, with the local mean of ``blocks``.

        ``bands`` are the network's inputs for each channel. ``is_guided`` says whether their temporal mean is filtered.
        """

    @abstractmethod
    def select_fallback(self, noise: Sequence[NoiseModel]) -> tuple[Filter, str] | None:
        """Return a fallback filter and the reason if ``noise`` is outside the supported range, else None."""
