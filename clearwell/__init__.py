"""Clearwell from Python. These names keep working in every release; all others may change."""

from clearwell._arguments import Table
from clearwell._forecast import Forecast, forecast
from clearwell._plan import Plan, plan
from clearwell._setpoints import in_force
from dispatch.errors import InputError

__all__ = ["Forecast", "InputError", "Plan", "Table", "forecast", "in_force", "plan"]
