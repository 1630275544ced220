"""The baselines: the least that publishes, queries, projects or broadcasts, on the same servers."""

import json
import os
import subprocess
import sys
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager
from datetime import UTC, datetime
from pathlib import Path

import asyncpg
import nats
import uvicorn
from nats.aio.msg import Msg
from sqlalchemy.dialects.postgresql.asyncpg import dialect
from starlette.applications import Starlette
from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route, WebSocketRoute
from starlette.websockets import WebSocket

from botplane.projections.fleet.queries import listing
from botplane.projections.fleet.schedules import LONG_AGO
from tests.support.backends import accepts, free_port
from tests.support.server import Server
from tests.support.waiting import eventually

PROJECTED, BROADCAST = "bare-projected", "bare-broadcast"

TABLES = """
    CREATE TABLE bare_latest (bot_id text PRIMARY KEY, seq bigint, heartbeat json);
    CREATE TABLE bare_checkpoint AS SELECT 0::bigint AS position
"""
UPSERT = """
    INSERT INTO bare_latest VALUES ($1, $2, $3)
    ON CONFLICT (bot_id) DO UPDATE SET seq = excluded.seq, heartbeat = excluded.heartbeat
"""
PAGE, COUNT = (query.compile(dialect=dialect()) for query in listing((), "bot_id"))


@asynccontextmanager
async def lifespan(app: Starlette) -> AsyncIterator[dict[str, object]]:
    async def keep_session(connection: object) -> None:
        """asyncpg would otherwise send a reset after each query."""

    async with (
        await nats.connect(os.environ["NATS_URL"]) as client,
        asyncpg.create_pool(
            os.environ["DATABASE_URL"], min_size=8, max_size=8, reset=keep_session
        ) as pool,
    ):
        stream = client.jetstream()
        # Streams like those of heartbeats and signals, which no consumer of botplane's reads.
        await stream.add_stream(name="SAMPLES", subjects=["bare.sample.*"], max_msgs_per_subject=20)
        await stream.add_stream(name="LASTING", subjects=["bare.lasting.*"])
        await pool.execute(TABLES)
        sockets: set[WebSocket] = set()

        async def project(message: Msg) -> None:
            seq, text = message.metadata.sequence.stream, message.data.decode()
            async with pool.acquire() as connection, connection.transaction():
                await connection.execute("UPDATE bare_checkpoint SET position = $1", seq)
                await connection.execute(UPSERT, json.loads(text)["bot_id"], seq, text)

        async def broadcast(message: Msg) -> None:
            text = message.data.decode()
            for socket in tuple(sockets):
                await socket.send_text(text)

        for subject, handle in ((PROJECTED, project), (BROADCAST, broadcast)):
            await stream.add_stream(name=subject, subjects=[subject], max_msgs_per_subject=20)
            await stream.subscribe(subject, cb=handle, ordered_consumer=True)
        yield {"stream": stream, "pool": pool, "sockets": sockets}


async def publish(request: Request) -> Response:
    await request.state.stream.publish(f"bare.{request.path_params['key']}", await request.body())
    return Response(b'{"status":"accepted"}', 202, media_type="application/json")


async def bots(request: Request) -> Response:
    now = datetime.now(UTC)
    values = {"now": now, "stale_before": now, "cron_cutoffs": "{}", "limit": 50, "offset": 0}
    values["room_since"] = LONG_AGO
    async with request.state.pool.acquire() as connection:
        rows = await connection.fetch(PAGE.string, *(values[name] for name in PAGE.positiontup))
        total = await connection.fetchval(COUNT.string, LONG_AGO)
    body = {"page": 1, "page_size": 50, "total": total, "items": [dict(row) for row in rows]}
    return Response(json.dumps(body, default=str), media_type="application/json")


async def listen(socket: WebSocket) -> None:
    await socket.accept()
    socket.state.sockets.add(socket)
    await socket.receive()
    socket.state.sockets.remove(socket)


@contextmanager
def beside(server: Server) -> Iterator[str]:
    """Runs these routes in a process of their own, and yields their URL."""
    port = free_port()
    urls = {"NATS_URL": server.nats_url("botplane"), "DATABASE_URL": server.database_url}
    command = [sys.executable, "-m", __name__, str(port)]
    with subprocess.Popen(command, env=os.environ | urls, cwd=Path(__file__).parents[1]) as process:
        try:
            eventually(lambda: accepts(port))
            yield f"http://127.0.0.1:{port}"
        finally:
            process.terminate()


if __name__ == "__main__":
    routes = [
        Route("/publish/{key}", publish, methods=["POST"]),
        Route("/bots", bots),
        WebSocketRoute("/api/v1/ws/stream", listen),
    ]
    app = Starlette(routes=routes, lifespan=lifespan)
    uvicorn.run(
        app, port=int(sys.argv[1]), ws="websockets-sansio", log_level="warning", access_log=False
    )
