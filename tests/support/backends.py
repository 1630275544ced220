"""NATS and Postgres with no botplane on top: for tests of its parts, and as outside servers."""

import asyncio
import json
import os
import socket
import subprocess
import threading
import uuid
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager

import asyncpg

from botplane.runtime import ports
from botplane.runtime.embedded import nats
from botplane.runtime.embedded.postgres import Postgres

from .once import made_once
from .waiting import eventually


def sql(url, statement):
    async def run():
        connection = await asyncpg.connect(url)
        try:
            return [tuple(row) for row in await connection.fetch(statement)]
        finally:
            await connection.close()

    with ThreadPoolExecutor(1) as thread:
        return thread.submit(asyncio.run, run()).result()


def accepts(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def free_port():
    return ports.free_port("127.0.0.1", 0, "")


@contextmanager
def plain_nats(folder, *flags):
    port = free_port()
    command = [nats.program(), "-js", "-sd", folder, "-a", "127.0.0.1", "-p", str(port), *flags]
    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as process:
        try:
            eventually(lambda: accepts(port))
            yield f"nats://127.0.0.1:{port}"
        finally:
            process.kill()


@contextmanager
def plain_postgres(folder, password="password"):
    """Yields a function that makes an empty database and returns its URL."""
    started, done = Future(), threading.Event()

    async def serve():
        postgres = Postgres(folder / "postgres", password)
        try:
            async with postgres.running():
                started.set_result(postgres.url)
                await asyncio.to_thread(done.wait)
        except Exception as error:
            started.set_exception(error)

    def new_database():
        name = f"test_{uuid.uuid4().hex}"
        sql(started.result(), f"CREATE DATABASE {name}")
        return started.result().replace("/postgres?", f"/{name}?")

    thread = threading.Thread(target=asyncio.run, args=(serve(),))
    thread.start()
    try:
        started.result()
        yield new_database
    finally:
        done.set()
        thread.join()


def fresh_folder(password=None):
    """A data folder that holds an empty Postgres cluster and its password, and nothing else."""

    def fill(folder):
        with plain_postgres(folder, chosen := password or uuid.uuid4().hex):
            (folder / "secrets.json").write_text(json.dumps({"postgres_password": chosen}))
        # Only a loss of power could tell the difference, or a benchmark.
        if "PYTEST_VERSION" in os.environ:
            with (folder / "postgres" / "postgresql.conf").open("a") as config:
                config.write("fsync = off\n")

    return made_once(f"fresh-{password}", fill)


def copy_folder(source, target):
    """At a third of what `shutil.copytree` costs for a cluster's thousand files."""
    target.mkdir(parents=True, exist_ok=True)
    subprocess.run(["cp", "-Rp", f"{source}/.", target], check=True)
