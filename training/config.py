"""The training configuration, as read from a TOML file such as config.toml."""

from __future__ import annotations

import tomllib
from pathlib import Path
from typing import Literal

from pydantic import BaseModel, ConfigDict, Field, PositiveFloat, PositiveInt, model_validator

from tilespeckle.filters.learned.network import RING_SIZES

DEFAULT_CONFIG = Path(__file__).with_name("config.toml")


class _Table(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)


class NetworkConfig(_Table):
    """One network. The noise regressor has a fixed shape and loss, and ignores all fields."""

    widths: tuple[PositiveInt, PositiveInt, PositiveInt] = (16, 32, 48)
    stem_width: PositiveInt | None = None  # for the task "series" only
    change_weight: float = 1  # multiplies the loss weight of patches that change
    span_change_weight: float = 3  # the same in a span, which shows a new change on fewer dates
    error_weight: float = 0.25  # of the standard errors' likelihood in the loss
    error_change_weight: float = 0  # of patches that change, in that likelihood
    teacher_weight: float = Field(0, ge=0, le=1)  # the fraction of the target that is the teacher's prediction


class StageConfig(_Table):
    """Networks that train at once on the same examples. A *round* generates new examples and trains on them."""

    task: Literal["image", "series", "regressor"]
    rounds: PositiveInt
    chunks_per_round: PositiveInt
    chunk_size: PositiveInt = 256  # examples that a worker process generates at once
    epochs_per_round: PositiveInt  # each example is used so often, in varying symmetries
    batch_size: PositiveInt = 256
    validation_chunks: PositiveInt = 8
    learning_rate: PositiveFloat = 3e-3  # at its peak
    ring_sizes: tuple[PositiveInt, PositiveInt, PositiveInt] = RING_SIZES
    guide: str | None = None  # the image network that filters means of dates
    teacher: str | None = None  # the network whose predictions others learn from
    networks: dict[str, NetworkConfig]

    @property
    def round_size(self) -> int:
        return self.chunks_per_round * self.chunk_size

    @property
    def steps_per_round(self) -> int:
        return self.round_size // self.batch_size * self.epochs_per_round


class Config(_Table):
    seed: int = Field(ge=0)
    stages: dict[str, StageConfig]

    @model_validator(mode="after")
    def _check_network_names(self) -> Config:
        names: list[str] = []
        for stage_name, stage in self.stages.items():
            names += stage.networks
            if len(set(names)) < len(names):
                raise ValueError(f"stage {stage_name!r} repeats a network name: {names}")
            if stage.task != "regressor" and stage.guide not in names:
                raise ValueError(f"stage {stage_name!r} has guide={stage.guide!r}, which is not one of {names}")
            if stage.teacher not in [None, *names]:
                raise ValueError(f"stage {stage_name!r} has teacher={stage.teacher!r}, which is not one of {names}")
        return self

    @classmethod
    def from_file(cls, path: Path) -> Config:
        return cls.model_validate(tomllib.loads(path.read_text("utf-8-sig")))
