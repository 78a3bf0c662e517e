"""Benchmarks: `make bench` runs them all. Each module also runs alone, with `python -m benchmarks.NAME`."""
