"""The training loop of one stage. A round depends only on the seed and the checkpoint, so a run resumes exactly."""

from __future__ import annotations

import json
import math
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from tilespeckle.filters.learned.torch_network import Network
from training import batches, losses, regressor
from training.chunks import Tensors, stream_chunks
from training.config import NetworkConfig, StageConfig
from training.trainer import Trainer

_WARMUP_STEPS = 200
_DECAY_FRACTION = 0.7  # of the steps, at the end, in which the learning rate falls linearly to zero
_AVERAGED_FRACTION = 0.02  # of the steps so far: the time constant of the moving average of the weights


@dataclass(frozen=True)
class RunOptions:
    output_directory: Path
    seed: int
    device: torch.device
    worker_count: int
    deadline: float  # by `time.monotonic`. No round starts that would end after it


def _gather_batch(examples: Tensors, rows: Tensor, symmetry: Tensors, batch: Tensors) -> None:
    """Fill ``batch`` with the ``rows`` of ``examples``, whose elements are permuted by ``symmetry``."""
    for name, out in batch.items():
        source = examples[name].view(len(examples[name]), -1)
        out.copy_(source[rows[:, None], symmetry[name].flatten()].view_as(out))


class StageRun:
    """The networks of one stage, and the examples of the current round on the device."""

    def __init__(self, name: str, stage: StageConfig, options: RunOptions) -> None:
        self.name = name
        self.stage = stage
        self.options = options
        self.checkpoint_path = options.output_directory / f"{name}.checkpoint.pt"
        self.settings = {"seed": options.seed, **stage.model_dump()}
        self.history: list[dict[str, Any]] = []  # one entry for each finished round
        self.trainers: dict[str, Trainer] = {}
        self.upload_stream = torch.cuda.Stream(options.device) if options.device.type == "cuda" else None

    def train(self) -> bool:
        """Train from the checkpoint, if there is one. Return whether the stage finished before the deadline."""
        stage = self.stage
        saved_states = self._load_checkpoint()
        first_round = len(self.history)
        if first_round == stage.rounds:
            return True
        chunk_indexes = range(first_round * stage.chunks_per_round, stage.rounds * stage.chunks_per_round)
        indexes = [*range(-stage.validation_chunks, 0), *chunk_indexes]
        chunks = stream_chunks(stage, self.options.seed, indexes, self.options.worker_count)
        validation_chunks = self._upload_chunks(chunks, stage.validation_chunks)
        with ThreadPoolExecutor(1) as uploader:
            next_chunks = uploader.submit(self._upload_chunks, chunks, stage.chunks_per_round)
            self._allocate(validation_chunks[0])
            for name, state in saved_states.items():
                for tensor, saved in zip(self.trainers[name].get_state(), state, strict=True):
                    tensor.copy_(saved)
            for round_index in range(first_round, stage.rounds):
                request_time = time.monotonic()
                round_chunks = next_chunks.result()
                start_time = time.monotonic()
                self._prepare_round(round_chunks)
                if round_index + 1 < stage.rounds:
                    next_chunks = uploader.submit(self._upload_chunks, chunks, stage.chunks_per_round)
                self._train_round(round_index)
                scores = self._validate(validation_chunks)
                timing = {"wait_seconds": start_time - request_time, "seconds": time.monotonic() - start_time}
                self._save_round({"step": (round_index + 1) * stage.steps_per_round, **timing, "scores": scores})
                if time.monotonic() + timing["seconds"] > self.options.deadline:
                    break
        return len(self.history) == stage.rounds

    def _load_checkpoint(self) -> dict[str, list[Tensor]]:
        """Restore the history, and return the state of each network. A network may have been removed since."""
        if not self.checkpoint_path.exists():
            return {}
        checkpoint = torch.load(self.checkpoint_path, map_location="cpu")
        saved = checkpoint["settings"]
        saved["networks"] = {name: saved["networks"].get(name) for name in self.stage.networks}
        if changed := [key for key, value in self.settings.items() if saved[key] != value]:
            raise SystemExit(
                f"{self.checkpoint_path} has {changed[0]}={saved[changed[0]]!r}, but the configuration has "
                f"{self.settings[changed[0]]!r}. Restore that value, or use another output directory."
            )
        self.history = checkpoint["history"]
        return {name: checkpoint["states"][name] for name in self.stage.networks}

    def _upload_chunks(self, chunks: Iterator[Tensors], count: int) -> list[Tensors]:
        """Return the next ``count`` chunks on the device. The copies overlap with training, on their own stream."""
        device = self.options.device
        with torch.cuda.stream(self.upload_stream):
            return [{name: tensor.to(device) for name, tensor in next(chunks).items()} for _ in range(count)]

    def _get_network(self, name: str) -> nn.Module:
        """Return the averaged weights of a network of this stage, or the final weights of an earlier one."""
        if name in self.trainers:
            return self.trainers[name].averaged
        if name in self.stage.networks:  # before its trainer exists, only the shapes of its results matter
            return self._build_network(self.stage.networks[name]).to(self.options.device)
        return Network.from_file(self.options.output_directory / f"{name}.npz").to(self.options.device)

    def _build_network(self, config: NetworkConfig) -> nn.Module:
        torch.manual_seed(self.options.seed)
        return (
            regressor.NoiseRegressor() if self.stage.task == "regressor" else Network(config.widths, config.stem_width)
        )

    @torch.no_grad()
    def _prepare_chunks(self, chunks: list[Tensors]) -> Iterator[Tensors]:
        """Yield the batch of each chunk, with the current guide and teacher."""
        stage = self.stage
        if stage.guide is None:
            yield from chunks
            return
        guide_network = self._get_network(stage.guide)
        is_teacher_trained = bool(self.history) or stage.teacher not in stage.networks
        teacher = self._get_network(stage.teacher) if stage.teacher and is_teacher_trained else None
        for half_chunk in chunks:
            chunk = {name: tensor.float() for name, tensor in half_chunk.items()}
            if stage.task == "series":
                batch = batches.prepare_series(chunk, guide_network, stage.ring_sizes)
            else:
                batch = batches.prepare_images(chunk, guide_network)
            batch["teacher"] = batch["target"] if teacher is None else batches.run_network(teacher, batch).detail
            yield batch

    def _allocate(self, sample_chunk: Tensors) -> None:
        """Allocate the round's examples and the batch, and build the trainers, which read that batch."""
        stage = self.stage
        device = self.options.device
        (sample,) = self._prepare_chunks([sample_chunk])
        sample_rows = torch.arange(stage.batch_size, device=device) % stage.chunk_size
        self.batch = {name: tensor[sample_rows].half().contiguous() for name, tensor in sample.items()}
        self.examples = {
            name: field.new_empty(stage.round_size, *field.shape[1:]) for name, field in self.batch.items()
        }
        indexes = {name: batches.compute_symmetry_indexes(name, field.shape[1:]) for name, field in self.batch.items()}
        self.symmetries = [
            {name: index[symmetry].to(device) for name, index in indexes.items()}
            for symmetry in range(batches.SYMMETRY_COUNT)
        ]
        compile_on_gpu = partial(torch.compile, dynamic=False, disable=device.type != "cuda")
        self.gather_batch = compile_on_gpu(_gather_batch)
        for name, config in stage.networks.items():
            if stage.task == "regressor":
                compute_loss = partial(regressor.compute_loss, batch=self.batch)
            else:
                weights = losses.get_loss_weights(config, device)
                compute_loss = partial(compile_on_gpu(losses.compute_loss), batch=self.batch, weights=weights)
            self.trainers[name] = Trainer(self._build_network(config), compute_loss, device)

    def _prepare_round(self, chunks: list[Tensors]) -> None:
        """Replace the examples by those of ``chunks``, which is emptied to free their memory."""
        for index, batch in enumerate(self._prepare_chunks(chunks)):
            for name, examples in self.examples.items():
                examples.split(self.stage.chunk_size)[index].copy_(batch[name])
        torch.get_device_module(self.options.device).synchronize()
        chunks.clear()

    def _train_round(self, round_index: int) -> None:
        stage = self.stage
        rng = np.random.default_rng([self.options.seed, round_index])
        step = round_index * stage.steps_per_round
        step_count = stage.rounds * stage.steps_per_round
        used_count = stage.round_size // stage.batch_size * stage.batch_size
        orders = [rng.permutation(stage.round_size)[:used_count] for _ in range(stage.epochs_per_round)]
        batch_rows = torch.from_numpy(np.concatenate(orders)).view(-1, stage.batch_size).to(self.options.device)
        for rows in batch_rows:
            self.gather_batch(self.examples, rows, self.symmetries[step % batches.SYMMETRY_COUNT], self.batch)
            step += 1
            schedule = min(step / _WARMUP_STEPS, 1, (1 - (step - 1) / step_count) / _DECAY_FRACTION)
            for trainer in self.trainers.values():
                trainer.launch_step(stage.learning_rate * schedule, min(1 / (_AVERAGED_FRACTION * step), 1))
            for trainer in self.trainers.values():
                trainer.wait_for_step()

    @torch.no_grad()
    def _validate(self, chunks: list[Tensors]) -> dict[str, dict[str, float]]:
        """Return each network's mean training loss in the round, and the validation scores of its averaged weights."""
        validation_batches = list(self._prepare_chunks(chunks))
        scores = {}
        for name, trainer in self.trainers.items():
            training_loss = trainer.loss_sum.item() / self.stage.steps_per_round
            trainer.loss_sum.zero_()
            if not math.isfinite(training_loss):
                raise FloatingPointError(f"network {name!r} has a training loss of {training_loss}")
            if self.stage.task == "regressor":
                batch_losses = [regressor.compute_loss(trainer.averaged, batch).item() for batch in validation_batches]
                validation_scores = {"loss": float(np.mean(batch_losses))}
            else:
                validation_scores = losses.compute_scores(trainer.averaged, validation_batches)
            scores[name] = {"training_loss": training_loss, **validation_scores}
        return scores

    def _save_round(self, entry: dict[str, Any]) -> None:
        """Write the weights, the history and then the checkpoint, and print the round's validation losses."""
        self.history.append(entry)
        for name, trainer in self.trainers.items():
            trainer.export_weights(self.options.output_directory / f"{name}.npz")
        (self.options.output_directory / f"{self.name}.history.json").write_text(json.dumps(self.history, indent=1))
        states = {name: trainer.get_state() for name, trainer in self.trainers.items()}
        partial_path = self.checkpoint_path.with_suffix(".partial")
        torch.save({"settings": self.settings, "history": self.history, "states": states}, partial_path)
        partial_path.replace(self.checkpoint_path)
        summary = ", ".join(f"{name} {scores['loss']:.4f}" for name, scores in entry["scores"].items())
        timing = f"{entry['seconds']:.1f} s after {entry['wait_seconds']:.1f} s of waiting"
        print(f"{self.name}, round {len(self.history)} of {self.stage.rounds}, {timing}: {summary}", flush=True)
