"""Optional interfaces of temporal filters, each of which changes how the dates are scheduled."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from tilespeckle.filters.base import Filter
from tilespeckle.filters.network import NetworkFilter
from tilespeckle.speckle import Image
from tilespeckle.temporal.base import TemporalFilter
from tilespeckle.window import Window


@dataclass(frozen=True)
class NeighbourFilter(TemporalFilter, ABC):
    """Passes each date to a network together with its neighbours in time, in `TemporalInputs.neighbours`."""

    filter: NetworkFilter

    @property
    @abstractmethod
    def has_aggregate(self) -> bool:
        """Whether it needs `aggregate_dates` in addition to the neighbours."""

    @abstractmethod
    def select_neighbours(self, days: Sequence[int], date_index: int) -> dict[int, int]:
        """Return the indices into ``days`` of the dates that ``date_index`` depends on, by signed distance."""

    @abstractmethod
    def get_neighbour_input_window(self, window: Window) -> Window:
        """Return the window that `preprocess_date` reads for ``window``."""

    @abstractmethod
    def preprocess_date(self, blocks: Sequence[Image]) -> Sequence[Any]:
        """Return ``blocks`` in the form that their neighbours use. It is computed once, whatever their noise."""


@dataclass(frozen=True)
class StridedFilter(TemporalFilter, ABC):
    """Reuses a trailing aggregate for several consecutive dates, so an archive can store it between runs."""

    @classmethod
    @abstractmethod
    def get_aggregate_stride(cls, date_count: int) -> int:
        """Return how many consecutive dates share an aggregate of ``date_count`` dates. It includes only the first."""

    @abstractmethod
    def get_aggregate_window(self, window: Window) -> Window:
        """Return the extent of the planes that `aggregate_dates` returns for ``window``."""


def supports_filter(method: type[TemporalFilter], filter: Filter) -> bool:
    """Return whether ``method`` can wrap ``filter``."""
    return isinstance(filter, NetworkFilter) or not issubclass(method, NeighbourFilter)


def get_default_method_name(filter: Filter) -> str:
    return "neighbours" if isinstance(filter, NetworkFilter) else "geometric"


def get_aggregate_stride(method: type[TemporalFilter], date_count: int) -> int:
    """Return how many consecutive dates share a trailing aggregate of ``date_count`` dates under ``method``."""
    return method.get_aggregate_stride(date_count) if issubclass(method, StridedFilter) else 1
