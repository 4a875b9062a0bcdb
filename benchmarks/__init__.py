"""Measurements behind docs/validation.md. Run each from the project's folder with `python -m`."""
