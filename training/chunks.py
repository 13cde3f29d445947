"""Chunks of examples, which worker processes generate. A chunk depends only on the seed, the task and its index."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from training import images, regressor, series
from training.config import StageConfig

Tensors = dict[str, Tensor]  # by name. The first axis counts examples

_VALIDATION_SEED = 0  # the same validation set serves every run


class ChunkDataset(Dataset[Tensors]):
    """A negative index is a chunk of the validation set."""

    def __init__(self, stage: StageConfig, seed: int) -> None:
        self.stage = stage
        self.seed = seed

    def __getitem__(self, index: int) -> Tensors:
        task = self.stage.task
        is_validation = index < 0
        seed = _VALIDATION_SEED if is_validation else self.seed
        rng = np.random.default_rng([seed, *task.encode(), is_validation, abs(index)])
        if task == "series":
            examples = series.generate_examples(rng, self.stage.chunk_size, self.stage.ring_sizes)
        else:
            examples = {"image": images, "regressor": regressor}[task].generate_examples(rng, self.stage.chunk_size)
        return {
            name: torch.stack([torch.as_tensor(example[name].copy()).half() for example in examples])
            for name in examples[0]
        }


def stream_chunks(stage: StageConfig, seed: int, indexes: Sequence[int], worker_count: int) -> Iterator[Tensors]:
    """Return an iterator over the chunks at ``indexes``. ``worker_count`` processes generate up to a round ahead."""
    loader = DataLoader(
        ChunkDataset(stage, seed),
        batch_size=None,
        sampler=indexes,
        num_workers=worker_count,
        prefetch_factor=math.ceil(stage.chunks_per_round / worker_count) if worker_count else None,
        multiprocessing_context="forkserver" if worker_count else None,
    )
    return iter(loader)
