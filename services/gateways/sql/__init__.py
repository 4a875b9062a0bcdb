"""The SQL connector, which polls a historian. It needs the extra `sql`."""
