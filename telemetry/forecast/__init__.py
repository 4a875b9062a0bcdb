"""Demand forecasts: a weekly profile learnt from history, corrected by the latest residuals."""
