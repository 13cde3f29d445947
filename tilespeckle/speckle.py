"""Units, the noise model, and the Gamma distribution of fully developed speckle."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np
import scipy  # its submodules are imported lazily, and a job with a given noise model may need none
from numpy.typing import ArrayLike, NDArray

from tilespeckle.errors import OptionError, make_unknown_name_error

Image = NDArray[np.float32]
Values = NDArray[Any]  # in the dtype of the file or of the user's array
Units = Literal["intensity", "amplitude", "dB", "complex"]

Nodata = float | Sequence[float] | None  # the values that a user declares to be nodata

MIN_LOOKS = 0.1
MAX_LOOKS = 10_000.0
MAX_RHO = 0.99

_UNIT_ALIASES: dict[Units, tuple[str, ...]] = {
    "intensity": ("intensity", "power", "linear", "linear power", "m2/m2", "m2 m-2", "natural"),
    "amplitude": ("amplitude", "magnitude", "amp"),
    "dB": ("db", "decibel", "decibels", "intensity_db", "amplitude_db"),
    "complex": ("complex",),
}


def recognise_units(text: object) -> Units | None:
    """Return the units that ``text`` names, or None if it is not a known alias."""
    label = str(text).strip().lower()
    return next((units for units, aliases in _UNIT_ALIASES.items() if label in aliases), None)


def parse_units(text: str) -> Units:
    units = recognise_units(text)
    if units is None:
        raise make_unknown_name_error("units", text, _UNIT_ALIASES)
    return units


@dataclass(frozen=True)
class NoiseModel:
    """Unit-mean Gamma speckle.

    ``looks`` is the equivalent number of looks. ``rho_x`` and ``rho_y`` are the correlations of intensity
    between neighbouring pixels, and ``rho_t`` that between dates. ``windows`` is the number of windows
    that an estimate used, and ``basis`` describes the data that it was derived from.
    """

    looks: float
    rho_x: float = 0.0
    rho_y: float = 0.0
    rho_t: float = 0.0
    windows: int = field(default=0, compare=False)
    basis: str = field(default="", compare=False, repr=False)

    def __post_init__(self) -> None:
        for name, value in self.to_dict().items():
            low, high = (MIN_LOOKS, MAX_LOOKS) if name == "looks" else (0.0, MAX_RHO)
            if not isinstance(value, int | float | np.number) or not low <= value <= high:
                raise OptionError(f"{name} is {value!r}; it must be a number from {low:g} to {high:g}.")
            object.__setattr__(self, name, float(value))
        object.__setattr__(self, "basis", str(self.basis))  # users get a plain string, not an enum member

    def to_dict(self) -> dict[str, Any]:
        return {"looks": self.looks, "rho_x": self.rho_x, "rho_y": self.rho_y, "rho_t": self.rho_t}

    def get_hash_key(self) -> tuple[str, dict[str, object]]:
        return "NoiseModel", self.to_dict() | {"windows": self.windows}

    def __str__(self) -> str:
        return f"{self.looks:.2f} looks, rho x {self.rho_x:.2f}, y {self.rho_y:.2f}, t {self.rho_t:.2f}"

    def _repr_html_(self) -> str:
        rows = "".join(f"<tr><th>{key}</th><td>{value:.3f}</td></tr>" for key, value in self.to_dict().items())
        return f"<table><caption>NoiseModel</caption>{rows}<tr><th>windows</th><td>{self.windows}</td></table>"


# The type of the `noise` argument: one model, or one per variable, per band, or per band of each variable.
NoiseArgument = NoiseModel | Mapping[Any, NoiseModel | Mapping[Any, NoiseModel]] | None


def compute_amplitude_mean(looks: float) -> float:
    """Return the mean amplitude of speckle with ``looks`` and a mean intensity of 1."""
    return math.exp(math.lgamma(looks + 0.5) - math.lgamma(looks)) / math.sqrt(looks)


def compute_log_mean(looks: float) -> float:
    """Return the mean of the logarithm of unit-mean speckle with ``looks``."""
    return float(scipy.special.digamma(looks)) - math.log(looks)


def compute_log_variance(looks: float) -> float:
    """Return the variance of the logarithm of speckle with ``looks``."""
    return float(scipy.special.zeta(2, looks))


def invert_log_variance(variance: float) -> float:
    """Return the looks whose `compute_log_variance` is ``variance``, clamped to the range of a noise model."""
    variance = min(max(variance, compute_log_variance(MAX_LOOKS)), compute_log_variance(MIN_LOOKS))
    looks = 0.5 + 1 / variance
    for _ in range(12):  # Newton's method on the reciprocal, which is nearly linear
        current = compute_log_variance(looks)
        if abs(current / variance - 1) < 1e-13:
            break
        looks += current * (current / variance - 1) / (2 * float(scipy.special.zeta(3, looks)))
    return min(max(looks, MIN_LOOKS), MAX_LOOKS)


def compute_quantile(looks: float, probability: ArrayLike) -> Any:
    """Return the quantile at ``probability`` of unit-mean speckle with ``looks``."""
    return scipy.special.gammaincinv(looks, probability) / looks


def compute_correlation(rho: float, lags: ArrayLike) -> NDArray[np.float64]:
    """Return the correlation of intensity at ``lags``, for a Gaussian system response with ``rho`` at lag 1."""
    return np.power(float(rho), np.square(lags))


SERIES_TERM_COUNT = 400


def compute_log_series(looks: float, term_count: int = SERIES_TERM_COUNT) -> NDArray[np.float64]:
    """Return ``term_count`` coefficients c such that sum(c[n-1] rho**n) is the correlation of log speckle."""
    n = np.arange(1.0, term_count + 1)
    betas = np.cumprod(n / (n - 1 + looks)) / n  # B(n, looks)
    return betas / n / compute_log_variance(looks)


def compute_log_correlation(looks: float, rho: ArrayLike) -> NDArray[np.float64]:
    """Return the correlation of the logs of two speckle values whose intensities have the correlation ``rho``."""
    rho = np.asarray(rho, dtype=np.float64)
    series = compute_log_series(looks)
    return np.where(rho >= 1, 1.0, np.power.outer(rho, np.arange(1, series.size + 1)) @ series)


def compute_variance_of_mean(noise: NoiseModel, shape: tuple[int, int]) -> float:
    """Return the variance of the mean of ``noise`` over a window of ``shape``, relative to that of one pixel."""
    ratio = 1.0
    for rho, size in zip((noise.rho_y, noise.rho_x), shape, strict=True):
        lags = np.subtract.outer(np.arange(size), np.arange(size))
        ratio *= float(compute_correlation(rho, lags).mean())
    return ratio


def find_polarisation_pairs(names: Sequence[str]) -> list[tuple[int, int]]:
    """Return disjoint pairs of indices into ``names``, each of a co-polarisation and a cross-polarisation.

    Such channels image the same scene with independent speckle. The speckle of HH and VV is strongly correlated, and
    that of HV and VH is identical, so they are never paired.
    """
    pairs: list[tuple[int, int]] = []
    for co, cross in (("VV", "VH"), ("HH", "HV"), ("VV", "HV"), ("HH", "VH")):
        if co in names and cross in names:
            pair = (names.index(co), names.index(cross))
            if not any(set(pair) & set(other) for other in pairs):
                pairs.append(pair)
    return pairs


def scale_log_variance(noise: NoiseModel, factor: float) -> NoiseModel:
    """Return ``noise`` with its looks changed so that the variance of its logarithm is multiplied by ``factor``."""
    if factor == 1:
        return noise
    return replace(noise, looks=invert_log_variance(factor * compute_log_variance(noise.looks)))
