"""Calls to the API server within one namespace, each bounded in time."""

import asyncio
import json
from collections.abc import AsyncGenerator, AsyncIterator
from contextlib import aclosing, asynccontextmanager
from typing import TYPE_CHECKING, Any
from urllib.parse import quote

from ....core.errors import Failed
from .failures import Refused, Unreachable
from .labels import Manifest

if TYPE_CHECKING:
    from aiohttp import ClientResponse

    from .client import Client

CALL_SECONDS = 10.0
MAX_CALLS = 32
KINDS = {
    "Pod": ("/api/v1", "pods"),
    "Deployment": ("/apis/apps/v1", "deployments"),
    "Service": ("/api/v1", "services"),
    "Secret": ("/api/v1", "secrets"),
    "ConfigMap": ("/api/v1", "configmaps"),
    "PersistentVolumeClaim": ("/api/v1", "persistentvolumeclaims"),
}
_VERBS = {"GET": "read", "POST": "create", "PUT": "update", "DELETE": "delete"}


class Api:
    def __init__(self, namespace: str) -> None:
        self._namespace = namespace
        self._client: Client | None = None
        self._preparing = asyncio.Lock()
        self._calls = asyncio.Semaphore(MAX_CALLS)
        self._closed = False

    async def get(self, kind: str, name: str) -> Manifest | None:
        try:
            return await self._call("GET", kind, name)
        except Refused as refusal:
            if refusal.status == 404:
                return None
            raise

    async def find(self, kind: str, selector: str, **query: Any) -> tuple[list[Manifest], str]:
        """The objects, and the resourceVersion to watch them from."""
        found = await self._call("GET", kind, labelSelector=selector, **query)
        return found.get("items") or [], found["metadata"]["resourceVersion"]

    async def create(self, manifest: Manifest) -> None:
        await self._call("POST", manifest["kind"], manifest["metadata"]["name"], manifest)

    async def update(self, manifest: Manifest) -> None:
        """Refused with 409 unless its uid and its resourceVersion are still the live ones."""
        await self._call("PUT", manifest["kind"], manifest["metadata"]["name"], manifest)

    async def delete(self, live: Manifest) -> None:
        options = {
            "apiVersion": "v1",
            "kind": "DeleteOptions",
            "propagationPolicy": "Background",
            "preconditions": {key: live["metadata"][key] for key in ("uid", "resourceVersion")},
        }
        await self._call("DELETE", live["kind"], live["metadata"]["name"], options)

    @asynccontextmanager
    async def stream(
        self, kind: str, name: str, *, longest: int, patience: float, **query: Any
    ) -> AsyncIterator[AsyncIterator[bytes]]:
        """Lines cut to `longest` bytes. They raise `Broken` after `patience` seconds of silence."""
        response = await self._open("GET", kind, name, None, query)
        try:
            async with aclosing(_lines(response, longest, patience)) as lines:
                yield lines
        finally:
            response.close()

    async def close(self) -> None:
        self._closed = True
        if self._client:
            async with self._preparing:
                await self._client.close()

    async def _call(
        self, method: str, kind: str, name: str = "", body: Manifest | None = None, **query: Any
    ) -> Manifest:
        response = await self._open(method, kind, name, body, query, whole=True)
        reply: Manifest = await response.json(content_type=None)
        return reply

    async def _open(
        self,
        method: str,
        kind: str,
        name: str,
        body: Manifest | None,
        query: dict[str, Any],
        whole: bool = False,
    ) -> "ClientResponse":
        """A response with a good status, read to its end if `whole`."""
        action = f"{_VERBS[method]} {kind} {name}" if name else f"list {kind}s"
        root, plural = KINDS[kind]
        path = f"{root}/namespaces/{quote(self._namespace, safe='')}/{plural}"
        if name and method != "POST":
            path += f"/{name}"
        client = await self._loaded()
        try:
            async with asyncio.timeout(CALL_SECONDS), self._calls:
                for _ in range(2):
                    await self._prepare(client)
                    response = await client.send(method, path, query, body)
                    content = await response.read() if whole or not response.ok else b""
                    if response.status != 401:
                        break
                    client.forget()
        except Failed:
            raise
        except Exception as error:
            raise Unreachable(action, error) from None
        if not response.ok:
            raise Refused(action, kind, response.status, _status(content))
        return response

    async def _loaded(self) -> "Client":
        if not self._client:
            async with self._preparing:
                self._client = self._client or await asyncio.to_thread(_load)
        return self._client

    async def _prepare(self, client: "Client") -> None:
        async with self._preparing:
            if self._closed:
                raise Failed("kubernetes_closed", "The connection to Kubernetes has been closed")
            await client.prepare()


class Broken(Exception):
    """A stream was cut off, or has been silent for so long that it may have been."""


def _load() -> "Client":
    from .client import Client

    return Client()


def _status(content: bytes) -> Manifest:
    """A proxy's error page is not a Status, and says nothing that we need."""
    try:
        reply = json.loads(content)
    except ValueError:
        return {}
    return reply if isinstance(reply, dict) else {}


async def _lines(
    response: "ClientResponse", longest: int, patience: float
) -> AsyncGenerator[bytes]:
    rest = b""
    while True:
        try:
            async with asyncio.timeout(patience):
                chunk = await response.content.read(65536)
        except Exception as error:
            raise Broken from error
        if not chunk:
            break
        *lines, rest = (rest + chunk).split(b"\n")
        rest = rest[:longest]
        for line in lines:
            yield line[:longest]
    if rest:
        yield rest
