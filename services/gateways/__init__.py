"""Gateways between a site's SCADA and the HTTP API, with one connector for each protocol.

Readings go from a `connector` through `readings` and `uplink` to the service. Setpoints come back
through `uplink` and `orders` to the connector. `process` runs both directions.
"""
