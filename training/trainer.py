"""One network in training: its optimisers, the moving average of its weights, and its step."""

from __future__ import annotations

import copy
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from training.muon import Muon

_OUTPUT_LAYERS = "last", "error.1", "modulation"  # AdamW trains these and the biases, and Muon the rest


class Trainer:
    """On a GPU the whole step is one CUDA graph on its own stream, so that several small networks fill the device.

    ``compute_loss`` takes the network, and reads a batch that stays at one address.
    """

    def __init__(self, network: nn.Module, compute_loss: Callable[[nn.Module], Tensor], device: torch.device) -> None:
        self.device = device
        self.network = network.to(device, memory_format=torch.channels_last)  # type: ignore[call-overload]
        self.averaged = copy.deepcopy(self.network).requires_grad_(False)
        self.compute_loss = compute_loss
        self.learning_rate = torch.zeros((), device=device)
        self.averaging_rate = torch.zeros((), device=device)
        self.loss_sum = torch.zeros((), device=device)
        hidden_weights: list[Tensor] = []
        other_weights: list[Tensor] = []
        for name, weight in self.network.named_parameters():
            is_hidden = weight.ndim > 1 and not name.startswith(_OUTPUT_LAYERS)
            (hidden_weights if is_hidden else other_weights).append(weight)
        self.optimisers = [
            Muon(hidden_weights, self.learning_rate, weight_decay=0.03),
            torch.optim.AdamW(other_weights, self.learning_rate, (0.9, 0.98), fused=True, capturable=True),
        ]
        self.graph: torch.cuda.CUDAGraph | None = None
        self._initialise_step()

    def _initialise_step(self) -> None:
        """Run steps that change nothing, to allocate the optimisers' state and, on a GPU, to capture the graph."""
        if self.device.type == "cuda":
            self.stream = torch.cuda.Stream(self.device)
            self.stream.wait_stream(torch.cuda.current_stream())
            with torch.cuda.stream(self.stream):
                for _ in range(3):
                    self._run_step()
            self.graph = torch.cuda.CUDAGraph()
            with torch.cuda.graph(self.graph, stream=self.stream, capture_error_mode="thread_local"):
                self._run_step()
            self.wait_for_step()
        else:
            self._run_step()
        for tensor in (self.loss_sum, *self._get_optimiser_state()):
            tensor.zero_()

    def _run_step(self) -> None:
        self.network.zero_grad()
        has_bfloat16 = self.device.type == "cuda" or torch.cpu.get_capabilities().get("avx512_bf16", False)
        with torch.autocast(self.device.type, torch.bfloat16, has_bfloat16, cache_enabled=False):
            loss = self.compute_loss(self.network)
        loss.backward()
        nn.utils.clip_grad_norm_(self.network.parameters(), 1.0)
        for optimiser in self.optimisers:
            optimiser.step()
        with torch.no_grad():
            averages = list(self.averaged.parameters())
            differences = torch._foreach_sub(list(self.network.parameters()), averages)
            torch._foreach_mul_(differences, self.averaging_rate)
            torch._foreach_add_(averages, differences)
            self.loss_sum += loss

    def launch_step(self, learning_rate: float, averaging_rate: float) -> None:
        """Start a step on the current batch. Call `wait_for_step` before the batch changes."""
        self.learning_rate.fill_(learning_rate)
        self.averaging_rate.fill_(averaging_rate)
        if self.graph is None:
            self._run_step()
            return
        self.stream.wait_stream(torch.cuda.current_stream())
        with torch.cuda.stream(self.stream):
            self.graph.replay()

    def wait_for_step(self) -> None:
        """Order later work on the current stream after the latest step. It does not block the host."""
        if self.graph is not None:
            torch.cuda.current_stream().wait_stream(self.stream)

    def _get_optimiser_state(self) -> list[Tensor]:
        states = (state for optimiser in self.optimisers for state in optimiser.state.values())
        return [tensor for state in states for tensor in state.values()]

    def get_state(self) -> list[Tensor]:
        """Return the tensors of a checkpoint. They are restored in place, since the graph has their addresses."""
        weights = [*self.network.parameters(), *self.averaged.parameters()]
        return [*(weight.detach() for weight in weights), *self._get_optimiser_state()]

    def export_weights(self, path: Path) -> None:
        """Write the averaged weights as the package reads them: half-precision arrays under PyTorch's names."""
        state = self.averaged.state_dict()
        arrays: dict[str, Any] = {name: weight.half().contiguous().cpu().numpy() for name, weight in state.items()}
        partial_path = path.with_suffix(".partial.npz")
        np.savez_compressed(partial_path, **arrays)
        partial_path.replace(path)
