"""The OPC UA end of a gateway. It needs the extra `opcua`."""
