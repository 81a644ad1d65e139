"""Benchmarks. Run them from the root of a clone, as `python -m benchmarks.<name>`."""

from pathlib import Path

# `python -m benchmarks.NAME` finds a benchmark in any of the folders.
__path__ += [str(Path(__file__).with_name(folder)) for folder in ("speed", "paper", "scores", "effects")]
