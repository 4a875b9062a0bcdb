"""A read-only session with a historian's database, and the query for a span of time."""

from collections.abc import Sequence
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import quote
from zoneinfo import ZoneInfo

import sqlalchemy as sa
from sqlalchemy import exc

from dispatch.errors import InputError
from dispatch.site.scada import Sql
from dispatch.units import HOUR

QUERY_TIMEOUT_S = 120
# Some databases limit the parameters of a statement. With more tags, all rows are fetched.
MAX_BOUND_TAGS = 900
_FURTHEST_WEST_S = 12 * HOUR
# What begins each transaction. SQL Server has no such statement, but nothing is ever committed.
_READ_ONLY = {
    "postgresql": ["SET TRANSACTION READ ONLY", f"SET statement_timeout = '{QUERY_TIMEOUT_S}s'"],
    "mysql": ["SET TRANSACTION READ ONLY"],
    "mariadb": ["SET TRANSACTION READ ONLY"],
    "oracle": ["SET TRANSACTION READ ONLY"],
}


class QueryError(Exception):
    """The database answers, but its answer cannot be used. The message says what to change."""


class Rows(NamedTuple):
    names: list[str]  # of the columns
    rows: Sequence[Sequence[Any]]


class Database:
    """Its methods block, so the connector calls them in a thread."""

    def __init__(self, settings: Sql, tags: list[str], folder: Path, password: str | None) -> None:
        self._settings, self._password = settings, password
        self._statement = _statement(settings, tags)
        try:
            url = sa.make_url(settings.url).set(username=settings.user, password=password)
            if url.get_backend_name() == "sqlite":
                file = quote((folder / (url.database or "")).absolute().as_posix())
                url = url.set(database=f"file:{file}", query={"mode": "ro", "uri": "true"})
            self._engine = sa.create_engine(url, pool_pre_ping=True)
        except ModuleNotFoundError as error:
            cause = f"{settings.url} needs a driver; install the one that provides {error.name}"
            raise InputError(cause) from None
        except (exc.ArgumentError, ValueError):
            example = "such as postgresql://, mysql+pymysql://, mssql+pyodbc:// or sqlite:///"
            raise InputError(f"{settings.url} is no address of a database, {example}") from None

    def ping(self) -> None:
        """Raises ConnectionError."""
        self._connection().close()

    def close(self) -> None:
        self._engine.dispose()

    def between(self, since: float, until: float) -> Rows:
        """The rows of a span, and perhaps more. Raises QueryError and ConnectionError."""
        bounds = {"since": self._bound(since, -1), "until": self._bound(until, 1)}
        with self._connection() as connection:
            try:
                for statement in _READ_ONLY.get(self._engine.dialect.name, ()):
                    connection.exec_driver_sql(statement)
                result = connection.execute(self._statement, bounds)
                return Rows(list(result.keys()), result.all())
            except exc.SQLAlchemyError as error:
                if getattr(error, "connection_invalidated", False):
                    raise ConnectionError(self._cause(error)) from None
                keys = "`query`" if self._settings.query else "`table`, `columns`"
                advice = f"check {keys} and the user's rights"
                raise QueryError(f"the query fails: {self._cause(error)}; {advice}") from None

    def _connection(self) -> sa.Connection:
        try:
            return self._engine.connect()
        except exc.SQLAlchemyError as error:
            raise ConnectionError(self._cause(error)) from None

    def _cause(self, error: Exception) -> str:
        """The driver's own first line. The rest repeats the statement."""
        line = str(getattr(error, "orig", None) or error).strip().partition("\n")[0]
        # A short password may be a part of any word, and hiding it there would reveal it.
        secret = self._password if self._password and len(self._password) > 5 else None
        return (line.replace(secret, "***") if secret else line)[:300]

    def _bound(self, seconds: float, outwards: int) -> datetime | int:
        """A time as the table writes it. The hour that a local clock repeats is never split."""
        if epoch := self._settings.epoch:
            return int(seconds * (1000 if epoch == "ms" else 1))
        if not self._settings.timezone:
            # SQLite compares times as text, so one that is written west of UTC looks earlier.
            is_text = outwards < 0 and self._engine.dialect.name == "sqlite"
            return datetime.fromtimestamp(seconds - is_text * _FURTHEST_WEST_S, UTC)
        wall = datetime.fromtimestamp(seconds, ZoneInfo(self._settings.timezone))
        repeated_s = wall.replace(fold=1).timestamp() - wall.replace(fold=0).timestamp()
        return wall.replace(tzinfo=None) + outwards * timedelta(seconds=repeated_s)


def _statement(settings: Sql, tags: list[str]) -> sa.Executable:
    """Values are bound and names are quoted, so neither is ever read as SQL."""
    kind = sa.BigInteger() if settings.epoch else sa.DateTime(timezone=not settings.timezone)
    since, until = (sa.bindparam(name, type_=kind) for name in ("since", "until"))
    if settings.query:
        return sa.text(settings.query).bindparams(since, until)
    schema, _, name = (settings.table or "").rpartition(".")
    columns = settings.columns
    time: sa.ColumnClause[Any] = sa.column(columns.time)
    rows: sa.Select[Any] = sa.select(sa.literal_column("*"))
    rows = rows.select_from(sa.table(name, schema=schema or None)).where(
        time >= since, time < until
    )
    if columns.tag and len(tags) <= MAX_BOUND_TAGS:
        rows = rows.where(sa.column(columns.tag).in_(tags))
    return rows
