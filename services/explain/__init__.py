"""Explaining a site to its operators: reasons, alarms, savings, the trend and the layout.

It only reads the twin and the controller state. No control decision depends on it.
"""
