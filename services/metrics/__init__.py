"""Prometheus metrics. Every label's values come from the site files or from a fixed list."""

from services.metrics.recorder import Metrics

__all__ = ["Metrics"]
