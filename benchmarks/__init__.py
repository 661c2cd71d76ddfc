"""Speed and memory, measured beside the peers in one run. Start it with `python -m benchmarks`."""
