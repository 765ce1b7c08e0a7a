"""The benchmark harness: `python -m benchmarks`. docs/performance.md explains the method."""
