"""The OPC UA connector of a gateway. It needs the extra `opcua`."""
