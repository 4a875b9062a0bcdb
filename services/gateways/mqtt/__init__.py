"""The MQTT end of a gateway. It needs the extra `mqtt`."""
