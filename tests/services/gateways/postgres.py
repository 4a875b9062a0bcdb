"""PostgreSQL on a free loopback port, in a temporary folder."""

import os
import shutil
import subprocess
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

import psycopg

from tests.services.gateways.rig import free_port

USER, PASSWORD = "clearwell", "made up: p@ss/word%"


class Postgres:
    def __init__(self, programs, folder):
        self._programs, self._folder, self.port = programs, folder, free_port()
        self.url = f"postgresql://127.0.0.1:{self.port}/postgres"
        self._user = "nobody" if os.geteuid() == 0 else None  # it will not run as root
        (folder / "password").write_text(PASSWORD)
        for path in (folder, folder / "password") if self._user else ():
            shutil.chown(path, self._user)
        self._run("initdb", "--no-sync", "-U", USER, "-A", "scram-sha-256", "--pwfile=password")

    def start(self):
        # A zone of its own shows a query that depends on the session's.
        settings = f"-h 127.0.0.1 -p {self.port} -k '' -F -c timezone=Asia/Tokyo"
        self._run("pg_ctl", "start", "--wait", "-t", "120", "-l", "log", "-o", settings)

    def crash(self):
        if (self._folder / "data/postmaster.pid").exists():
            self._run("pg_ctl", "stop", "--wait", "-m", "immediate")

    def execute(self, statement):
        with self._connect() as connection:
            cursor = connection.execute(statement)
            return cursor.fetchall() if cursor.description else None

    def insert(self, table, rows):
        with self._connect() as c, c.cursor().copy(f"COPY {table} FROM STDIN") as copy:
            for row in rows:
                copy.write_row(row)

    def _connect(self):
        return psycopg.connect(self.url, user=USER, password=PASSWORD, autocommit=True)

    def _run(self, name, *arguments):
        command = [self._programs / name, "-D", "data", *arguments]
        options = {"cwd": self._folder, "user": self._user, "env": {"LC_ALL": "C.UTF-8"}}
        done = subprocess.run(command, capture_output=True, text=True, **options)
        assert done.returncode == 0, done.stdout + done.stderr


@contextmanager
def postgres(program):
    """Debian keeps the server's programs off the PATH."""
    found = sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb")) or [program("initdb")]
    with TemporaryDirectory() as folder:
        server = Postgres(Path(found[-1]).parent, Path(folder))
        try:
            server.start()
            yield server
        finally:
            server.crash()
