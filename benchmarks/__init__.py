"""Measurements behind docs/benchmarks.md. Run each from the project's folder with `python -m`."""
