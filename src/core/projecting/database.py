"""Connections to Postgres, with time-outs, and with outages told apart from bad data."""

from collections.abc import AsyncIterator, Iterator, Mapping, Sequence
from contextlib import asynccontextmanager, contextmanager
from typing import Any

import asyncpg
from prometheus_client import CollectorRegistry, Counter
from sqlalchemy import Executable, exc
from sqlalchemy.ext.asyncio import AsyncConnection, AsyncEngine, create_async_engine

from ..errors import Unavailable
from .writer import Row

READ_SECONDS = 5
WRITE_SECONDS = 120

# SQLSTATE prefixes, from the Postgres manual's appendix of error codes.
_BAD_DATA = ("22", "23", "54")
_NOT_BUILT = ("3F000", "42P01")
_REFUSED = ("28", "3D000", "42501")
_OUR_MISTAKE = ("42",)


class DatabaseUnavailable(Unavailable):
    def __init__(self, reason: str, *, dropped: bool = False) -> None:
        super().__init__(f"The database is unavailable: {reason}")
        self.reason = reason
        self.dropped = dropped


class DatabaseRefused(DatabaseUnavailable):
    """Postgres is there, but the user, password, database or rights are wrong."""


class NotBuilt(Unavailable):
    def __init__(self) -> None:
        super().__init__("The tables are being built from the log")


class BadData(Exception):
    """Postgres refused a value. Trying again cannot help."""


class Database:
    """Readers and projectors have separate pools, so that neither can starve the other."""

    def __init__(self, url: str, registry: CollectorRegistry | None = None) -> None:
        self._queries = Counter("botplane_queries", "Queries made for reads", registry=registry)
        self._readers = _engine(url, READ_SECONDS, isolation_level="AUTOCOMMIT", max_overflow=0)
        self._writers = _engine(url, WRITE_SECONDS, max_overflow=20)

    async def rows(
        self, query: Executable, parameters: Mapping[str, Any] | None = None
    ) -> Sequence[Row]:
        """Run a query; twice if its pooled connection was dead or its tables were being swapped."""
        try:
            return await self._rows(query, parameters)
        except NotBuilt:
            pass
        except DatabaseUnavailable as error:
            if not error.dropped:
                raise
        return await self._rows(query, parameters)

    async def _rows(self, query: Executable, parameters: Mapping[str, Any] | None) -> Sequence[Row]:
        self._queries.inc()
        with translated():
            async with self._readers.connect() as connection:
                result = await connection.execute(query, parameters)
        names = list(result.keys())
        return [dict(zip(names, row, strict=True)) for row in result.all()]

    @asynccontextmanager
    async def writer(self) -> AsyncIterator[AsyncConnection]:
        with translated():
            async with self._writers.connect() as connection:
                yield connection

    async def close(self) -> None:
        await self._readers.dispose()
        await self._writers.dispose()


def _engine(url: str, timeout: float, **options: Any) -> AsyncEngine:
    async def connect() -> "asyncpg.Connection[asyncpg.Record]":
        return await asyncpg.connect(
            url.replace("+asyncpg://", "://", 1),
            timeout=2,
            command_timeout=timeout,
            server_settings={
                "application_name": "botplane",
                "jit": "off",
                "statement_timeout": f"{timeout}s",
                # A frozen projector must not hold its checkpoint against the others.
                "idle_in_transaction_session_timeout": "15s",
            },
        )

    return create_async_engine(
        "postgresql+asyncpg://",
        async_creator=connect,
        pool_size=8,
        pool_timeout=READ_SECONDS,
        hide_parameters=True,
        **options,
    )


@contextmanager
def translated() -> Iterator[None]:
    """Turn the drivers' many exceptions into this module's few."""
    try:
        yield
    except (TimeoutError, exc.TimeoutError):
        raise DatabaseUnavailable("it did not answer in time") from None
    except OSError as error:
        refused = isinstance(error, ConnectionRefusedError)
        reason = "connection refused" if refused else error.strerror or str(error)
        raise DatabaseUnavailable(reason, dropped=not refused) from None
    except (exc.DBAPIError, asyncpg.PostgresError, asyncpg.InterfaceError) as error:
        cause = getattr(error, "orig", error)
        cause = cause.__cause__ or cause
        state = getattr(cause, "sqlstate", None) or "08"
        reason = str(cause).partition("\n")[0] or type(cause).__name__
        if state.startswith(_NOT_BUILT):
            raise NotBuilt from None
        if state.startswith(_REFUSED):
            raise DatabaseRefused(reason) from None
        if state.startswith(_BAD_DATA):
            raise BadData(reason) from None
        if state.startswith(_OUR_MISTAKE):
            raise
        raise DatabaseUnavailable(reason, dropped=state.startswith(("08", "57P"))) from None
