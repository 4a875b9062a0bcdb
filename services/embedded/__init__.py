"""The embedded host: the whole service in one process, with SQLite as its store."""
