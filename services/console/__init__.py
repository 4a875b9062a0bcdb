"""The operators' console: the static files that `services.api.console` serves."""
