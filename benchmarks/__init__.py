"""Benchmarks and long studies. Run all with `python -m benchmarks`, or name some."""
