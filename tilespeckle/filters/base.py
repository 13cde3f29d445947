"""The filter interface: validated options, a halo, and one function from padded blocks to their interior."""

from __future__ import annotations

import json
import operator
import os
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, Self, cast

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from tilespeckle.errors import OptionError
from tilespeckle.kernels.simd import LANES
from tilespeckle.kernels.weighted import Terms
from tilespeckle.matrix import Matrix
from tilespeckle.noise.field import Levels
from tilespeckle.speckle import Image, NoiseModel
from tilespeckle.values import Json
from tilespeckle.window import Shape


def build_window_annotations(largest: int, *, smallest: int = 1, square: bool = False) -> list[Any]:
    """Return the pydantic annotations of a ``window`` option, which accepts 7, (5, 9) or "5x9".

    Both sides must be odd, from ``smallest`` to ``largest``, and equal if ``square`` is set.
    """
    if smallest == largest:
        description = f"{largest} only"
    elif square:
        description = f"one odd size from {smallest} to {largest}"
    else:
        description = f"one odd size, or rows x columns, from {smallest} to {largest}"

    def parse_window(value: Any) -> Shape:
        try:
            if isinstance(value, str):
                value = [int(side) for side in re.split(r"[x×,]", value.lower().strip("()[] "))]
            sides = [operator.index(side) for side in (value if isinstance(value, Sequence) else [value])]
        except (TypeError, ValueError):
            sides = []
        is_valid = len(sides) in (1, 2) and all(side % 2 and smallest <= side <= largest for side in sides)
        if not is_valid or (square and sides[0] != sides[-1]):
            raise ValueError(f"it must be {description}")
        return sides[0], sides[-1]

    return [BeforeValidator(parse_window), Field(description=description)]


def read_json(text_or_path: str | os.PathLike[str]) -> Any:
    """Return the parsed value of ``text_or_path``, which is a JSON object as text, or the path of a JSON file."""
    try:
        if str(text_or_path).lstrip().startswith("{"):
            return json.loads(str(text_or_path))
        return json.loads(Path(text_or_path).expanduser().read_bytes())
    except OSError as error:
        raise ValueError(f"the file cannot be read ({error.strerror})") from None
    except ValueError as error:
        raise ValueError(f"it is not JSON ({error})") from None


UNLIMITED_SUBTILE_SHAPE = (1 << 16, 1 << 16)  # for single-pass filters, which gain nothing from cache blocking

WindowSize = Annotated[Shape, *build_window_annotations(201)]


@dataclass(frozen=True)
class Inputs:
    """One subtile of one date, for a group of channels that are filtered together.

    A group is one band, a pair of polarisations, or the real terms of a polarimetric matrix.
    """

    blocks: Sequence[Image]  # per channel: intensity, padded by the halo, with NaN for nodata
    noise: Sequence[NoiseModel]  # per channel
    references: Sequence[Image] | None = None  # less noisy images of the same scene, by which `blocks` were divided
    levels: Sequence[Levels | None] | None = None  # maps of the local noise, for a `NetworkFilter`
    # Set if `blocks` are the terms of this matrix, in the order of `Matrix.component_indices` and with 0 for nodata.
    matrix: Matrix | None = None
    with_errors: bool = False  # whether `Outputs.errors` are requested; requires a `NetworkFilter`

    @classmethod
    def from_matrix(cls, terms: Terms, matrix: Matrix, noise: NoiseModel) -> Inputs:
        """Return the inputs for the ``terms`` of ``matrix``, which all have the same ``noise``."""
        return cls(cast(Sequence[Image], terms.swapaxes(0, 1)), [noise] * terms.shape[1], matrix=matrix)

    @property
    def terms(self) -> Terms:
        """The blocks of a matrix, indexed by (row, term, column) as the kernels require."""
        return np.asarray(self.blocks).swapaxes(0, 1)


@dataclass(frozen=True)
class Outputs:
    """Newly allocated arrays that cover the interior of the input blocks. Their values at nodata are ignored."""

    intensities: Sequence[Image]  # per channel
    errors: Sequence[Image] = ()  # per channel: the standard error in dB, if `Inputs.with_errors` is set

    @property
    def planes(self) -> list[Image]:
        return [*self.intensities, *self.errors]

    def map_planes(self, function: Callable[[Image], Image]) -> Outputs:
        """Return new outputs, with ``function`` applied to every plane."""
        return Outputs(list(map(function, self.intensities)), list(map(function, self.errors)))

    @classmethod
    def from_matrix(cls, terms: Terms) -> Outputs:
        """Return outputs with one plane for each of a matrix's ``terms``."""
        return cls(cast(Sequence[Image], terms.swapaxes(0, 1)))

    @property
    def terms(self) -> Terms:
        return np.asarray(self.intensities).swapaxes(0, 1)


class Filter(BaseModel):
    """The base class of spatial filters.

    Callers use only `estimate`. A filter that processes each block independently overrides `apply` instead.
    A subclass's docstring is its entry in the reference: a summary line, then the definition.
    """

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)

    name: ClassVar[str]
    source: ClassVar[str] = ""
    advice: ClassVar[str]
    revision: ClassVar[int | str] = 1  # increment it whenever the output for the same options changes
    uses_noise: ClassVar[bool] = True
    uses_correlation: ClassVar[bool] = True  # whether it needs the correlations of the noise as well as the looks
    keeps_mean: ClassVar[bool] = True
    filters_pairs: ClassVar[bool] = False  # whether it filters a co- and a cross-polarisation jointly
    file_options: ClassVar[frozenset[str]] = frozenset()  # the options that accept a path
    # "native": `estimate` accepts a matrix. "guide": it filters a few power images, which guide a mean of matrices.
    matrix_form: ClassVar[Literal["native", "guide"] | None] = None
    matrix_options: ClassVar[Mapping[str, object]] = {}  # the options that are fixed when it filters a matrix
    subtile_shape: ClassVar[Shape] = (256, 512)  # the preferred shape of an interior, chosen for the CPU cache

    @property
    def halo(self) -> Shape:
        """The number of rows and of columns that a block needs on each side of its interior."""
        raise NotImplementedError

    @property
    def alignment(self) -> int:
        """The bounds of an interior must be multiples of this, in pixels from the image's origin."""
        return LANES

    def estimate(self, inputs: Inputs) -> Outputs:
        """Return the estimated mean intensity in the interior of each of ``inputs.blocks``."""
        return Outputs(list(map(self.apply, inputs.blocks, inputs.noise)))

    def apply(self, block: Image, noise: NoiseModel) -> Image:
        """Return the estimate for one ``block`` under ``noise``, by the conventions of `Inputs` and `Outputs`."""
        raise NotImplementedError

    @property
    def needs_fit(self) -> bool:
        """Whether `fit` must still compute a global statistic."""
        return False

    def fit(self, samples: Sequence[Image]) -> Self:
        """Return this filter with its global statistic computed from ``samples``, which are blocks of intensity."""
        return self

    def get_options(self) -> Json:
        """Return the options as JSON values, which `create` accepts."""
        return self.model_dump(mode="json")

    def get_changed_options(self) -> Json:
        """Return the options that differ from their defaults, as JSON values."""
        return self.model_dump(mode="json", exclude_defaults=True)

    @classmethod
    def describe_options(cls) -> dict[str, str]:
        """Return the description of each option, with its default."""
        cls.model_rebuild()
        descriptions = {}
        for key, field in cls.model_fields.items():
            default = "x".join(map(str, field.default)) if key == "window" else field.default
            descriptions[key] = f"{field.description}"
            if default is not None:
                descriptions[key] += f" (default {default})"
        return descriptions

    @classmethod
    def create(cls, options: Mapping[str, object]) -> Self:
        """Return an instance with ``options``. Raise `OptionError` for the first one that is invalid."""
        try:
            return cls(**options)
        except ValidationError as error:
            first_error = error.errors()[0]
        usage = "; ".join(f"{key}, {text}" for key, text in cls.describe_options().items()) or "no options"
        reason = first_error["msg"].removeprefix("Value error, ").replace("Input should", "it must")
        key = ".".join(segment for segment in first_error["loc"] if isinstance(segment, str))
        if not key:
            message = reason
        elif first_error["type"] == "extra_forbidden":
            message = f"{cls.name} has no option {key!r}"
        elif first_error["type"] == "missing":
            message = f"{key} is missing"
        else:
            message = f"{key}={first_error['input']!r} is invalid: {reason}"
        raise OptionError(f"{message}.\n{cls.name} takes: {usage}.")


class WindowFilter(Filter):
    """The base class of filters that read one sliding window around each pixel."""

    uses_correlation = False

    window: WindowSize = (7, 7)

    @property
    def radius(self) -> Shape:
        return self.window[0] // 2, self.window[1] // 2

    @property
    def halo(self) -> Shape:
        return self.radius
