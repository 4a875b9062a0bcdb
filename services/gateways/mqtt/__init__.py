"""The MQTT connector of a gateway. It needs the extra `mqtt`."""
