"""What the benchmarks share: designs, data, and resumable jobs."""
