"""Train the networks from nothing, on synthetic scenes: python -m training OUTPUT_DIRECTORY

The directory gets NAME.npz for each network of the configuration, and a checkpoint and a history of validation scores
for each stage. The same command resumes from the checkpoints.
"""

from __future__ import annotations

import argparse
import math
import os
import time
from pathlib import Path

import torch

from training.config import DEFAULT_CONFIG, Config
from training.stage import RunOptions, StageRun


def _parse_arguments(arguments: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser("python -m training", description=__doc__)
    parser.add_argument("output_directory", type=Path)
    parser.add_argument("--config", type=Path, default=DEFAULT_CONFIG, help="default: that of the shipped networks")
    parser.add_argument("--stage", action="append", help="train only this stage; may be repeated")
    parser.add_argument("--time-limit", type=float, default=math.inf, help="stop at a checkpoint after these seconds")
    parser.add_argument("--device", default="cuda" if torch.cuda.is_available() else "cpu")
    parser.add_argument("--workers", type=int, help="processes that generate examples")
    return parser.parse_args(arguments)


def main(arguments: list[str] | None = None) -> None:
    parsed = _parse_arguments(arguments)
    config = Config.from_file(parsed.config)
    if unknown := set(parsed.stage or []) - set(config.stages):
        raise SystemExit(f"--stage {sorted(unknown)} is not in {parsed.config}, which has {list(config.stages)}")
    device = torch.device(parsed.device)
    worker_count = max((os.cpu_count() or 1) - 1, 1) if device.type == "cuda" else 1
    options = RunOptions(
        output_directory=parsed.output_directory,
        seed=config.seed,
        device=device,
        worker_count=worker_count if parsed.workers is None else parsed.workers,
        deadline=time.monotonic() + parsed.time_limit,
    )
    options.output_directory.mkdir(parents=True, exist_ok=True)
    torch.backends.cudnn.benchmark = True
    torch._dynamo.config.recompile_limit = 64  # each shape of network is compiled separately
    for name in parsed.stage or config.stages:
        if not StageRun(name, config.stages[name], options).train():
            print(f"--time-limit {parsed.time_limit:g} is reached in stage {name!r}. The same command resumes.")
            return
    print(f"Training is finished. The weights are in {options.output_directory}.")


if __name__ == "__main__":
    main()
