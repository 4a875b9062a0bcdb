"""The Modbus connector, for TCP and RTU. It needs the extra `modbus`."""
