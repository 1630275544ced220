"""The stream of snapshots."""

import json
import socket
import struct
import subprocess
from contextlib import ExitStack

from tests.support import sse
from tests.support.backends import accepts, free_port
from tests.support.jobs import STREAM, job, order, slots_of
from tests.support.programs import needs
from tests.support.waiting import eventually

KEEP_ALIVE = {"": "keep-alive"}


def test_a_change_in_scope_is_sent_and_otherwise_only_keep_alives(board, chat):
    with (
        sse.listen(board.admin, STREAM, chat_id=chat) as stream,
        sse.listen(board.admin, STREAM, chat_id=-chat) as elsewhere,
    ):
        sse.take(stream, 1), sse.take(elsewhere, 1)
        job_id = job(board, chat, updated_at=1771058100)
        assert slots_of(sse.take(stream, 1)[0][1])["backend:1"] == (job_id, None)

        job(board, chat, job_id=job_id, updated_at=1771058100)  # a repeat
        job(board, chat, "done", job_id, updated_at=1771058000)  # late
        job(board, -chat)
        sse.take(elsewhere, 1)
        assert [next(stream) for _ in range(3)] == [KEEP_ALIVE] * 3

        order_id = order(board, chat)
        assert [o["order_id"] for o in sse.take(stream, 1)[0][1]["orders_active"]] == [order_id]


def test_streams_of_one_scope_share_a_snapshot_and_idle_ones_make_no_query(board, chat):
    with ExitStack() as stack:
        streams = [
            stack.enter_context(sse.listen(board.admin, STREAM, chat_id=chat)) for _ in range(20)
        ]
        for stream in streams:
            sse.take(stream, 1)
        job(board, chat)
        assert len({json.dumps(sse.take(stream, 1)) for stream in streams}) == 1

        board.settle()
        counts = [board.metric("botplane_queries_total") for _ in range(2)]
        assert [next(streams[0]) for _ in range(5)] == [KEEP_ALIVE] * 5
        # Reading the metrics makes queries of its own, the same number each time.
        assert board.metric("botplane_queries_total") - counts[1] == counts[1] - counts[0]


def test_a_client_that_vanishes_frees_its_slot(board):
    request = (
        f"GET {STREAM}?token={board.secrets['BOT_STATUS_HTTP_TOKEN']} HTTP/1.1\r\nHost: x\r\n\r\n"
    )
    eventually(lambda: board.metric("botplane_open_streams") == 0)
    with socket.create_connection(("127.0.0.1", int(board.settings["BOTPLANE_PORT"]))) as client:
        client.sendall(request.encode())
        eventually(lambda: board.metric("botplane_open_streams") == 1)
        client.setsockopt(
            socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0)
        )  # no goodbye
    eventually(lambda: board.metric("botplane_open_streams") == 0)


@needs("nginx")
def test_behind_nginx_with_its_default_buffering(board, chat, tmp_path):
    port = free_port()
    folders = "".join(
        f"{n}_temp_path {n};" for n in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    )
    site = f"server {{ listen 127.0.0.1:{port}; location / {{ proxy_pass {board.url}; }} }}"
    (tmp_path / "nginx.conf").write_text(
        f"daemon off; master_process off; pid pid; events {{}} "
        f"http {{ access_log off; {folders} {site} }}"
    )
    with subprocess.Popen(["nginx", "-p", tmp_path, "-c", "nginx.conf", "-e", "stderr"]) as nginx:
        try:
            eventually(lambda: accepts(port))
            client = board.bearer(board.secrets["BOT_STATUS_HTTP_TOKEN"])
            client.base_url, client.timeout = f"http://127.0.0.1:{port}", 10
            with sse.listen(client, STREAM, chat_id=chat) as stream:
                sse.take(stream, 1)
                job_id = job(board, chat)
                assert slots_of(sse.take(stream, 1)[0][1])["backend:1"] == (job_id, None)
        finally:
            nginx.kill()
