"""Asking a model: one request under one deadline, ending in an answer or a named failure."""

import asyncio
import time
from collections.abc import Awaitable, Callable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, TypeVar

from ...core.errors import Failed
from ...core.scrubbing import one_line, without_whole
from ...events.signals.values import Answer, Enrichment, Provider, Shown, Signal
from .call import Call
from .decisions import read_decision
from .failures import failure
from .prompts import Prompts, as_data

if TYPE_CHECKING:
    from .client import Client

CHECK_TOKENS = 16
MAX_VERSION = 128
MAX_TOKENS_USED = 2**31 - 1

T = TypeVar("T")


class Models:
    def __init__(self, base_urls: Mapping[Provider, str], prompts: Prompts) -> None:
        self._base_urls = dict(base_urls)
        self._prompts = prompts
        self._clients: dict[Provider, asyncio.Task[Client | Failed]] = {}
        self._importing = asyncio.Lock()

    async def prepare(self, provider: Provider) -> None:
        """Load the provider's libraries, off the event loop. Sends nothing."""
        await self._client(provider)

    async def ask(self, call: Call, signal: Signal, enrichment: Enrichment) -> Answer:
        return await _guarded(call, lambda call: self._ask(call, as_data(signal, enrichment)))

    async def check(self, call: Call) -> int:
        """Prove the key and the model id with a minimal call. Gives its milliseconds."""
        return await _guarded(call, self._check)

    async def close(self) -> None:
        while self._clients:
            _, loading = self._clients.popitem()
            if not isinstance(client := await loading, Failed):
                await client.close()

    async def _ask(self, call: Call, data: str) -> Answer:
        if call.prompt_path is None:
            instructions = self._prompts.read(None)
        else:
            instructions = await asyncio.to_thread(self._prompts.read, call.prompt_path)
        client = await self._client(call.provider)
        started = time.monotonic()
        async with asyncio.timeout(call.timeout_ms / 1000):
            reply = await client.request(call, instructions, data)
        key = call.api_key
        return Answer(
            latency_ms=_since(started),
            decision=read_decision(reply.text, key),
            model_version=one_line(reply.model_version, key, MAX_VERSION),
            tokens_used=min(max(reply.tokens_used, 0), MAX_TOKENS_USED),
            shown=Shown(
                instructions=without_whole(reply.shown.instructions, key),
                data=without_whole(reply.shown.data, key),
            ),
        )

    async def _check(self, call: Call) -> int:
        client = await self._client(call.provider)
        started = time.monotonic()
        try:
            async with asyncio.timeout(call.timeout_ms / 1000):
                await client.request(replace(call, max_tokens=CHECK_TOKENS), None, "Say OK.")
        except Failed as failed:
            if failed.code not in ("TRUNCATED", "REFUSED"):  # either way, the model was reached
                raise
        return _since(started)

    async def _client(self, provider: Provider) -> "Client":
        if provider not in self._clients:
            self._clients[provider] = asyncio.create_task(self._load(provider))
        loading = self._clients[provider]
        client = await asyncio.shield(loading)
        if isinstance(client, Failed):
            if self._clients.get(provider) is loading:
                del self._clients[provider]
            raise failure(client.code, client.message)
        return client

    async def _load(self, provider: Provider) -> "Client | Failed":
        try:
            async with self._importing:  # two threads in one package's import cycles can fail
                return await asyncio.to_thread(_build, provider, self._base_urls.get(provider))
        except Exception as error:
            message = f"The {provider} client could not be set up: {type(error).__name__}: {error}"
            return failure("PROVIDER_ERROR", one_line(message, ""))


def _build(provider: Provider, base_url: str | None) -> "Client":
    from .client import Client

    return Client(provider, base_url)


async def _guarded(call: Call, act: Callable[[Call], Awaitable[T]]) -> T:
    """Whatever goes wrong leaves as a scrubbed `Failed`, with no other exception behind it."""
    key = call.api_key.strip()
    if not (key and key.isascii() and key.isprintable()):
        raise failure("AUTH_FAILED", "The API key is empty or holds characters that no key has")
    try:
        return await act(replace(call, api_key=key))
    except Failed as failed:
        code, message, retry_after = failed.code, failed.message, failed.retry_after
    except TimeoutError:
        code, message, retry_after = "TIMEOUT", f"No reply within {call.timeout_ms} ms", None
    except Exception as error:
        code, message, retry_after = "PROVIDER_ERROR", f"Unexpected {type(error).__name__}", None
    raise failure(code, one_line(message, key), retry_after)


def _since(started: float) -> int:
    return max(1, round((time.monotonic() - started) * 1000))
