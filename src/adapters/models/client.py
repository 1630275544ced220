"""One provider, through pydantic-ai. Import this and build a client in a thread: both are slow."""

import asyncio
import json
from dataclasses import dataclass
from functools import lru_cache

import anyio
import httpx2
from pydantic_ai.exceptions import ModelEmptyResponseError
from pydantic_ai.messages import (
    InstructionPart,
    ModelRequest,
    ModelResponse,
    TextPart,
    UserPromptPart,
)
from pydantic_ai.models import ModelRequestParameters
from pydantic_ai.output import OutputObjectDefinition

from ...core.errors import Failed
from ...events.signals.values import Provider, Shown
from .call import DEFAULT_MODEL_IDS, Call
from .decisions import schema
from .dialects.base import Dialect
from .failures import error_in, failure
from .wire import EXCHANGE, Exchange, Wire

_DECISION = OutputObjectDefinition(schema(), name="decision", strict=True)
_SCHEMA_IN_WORDS = "Answer with one json object that fits this schema, and nothing else:\n{schema}"


@dataclass(frozen=True)
class Reply:
    """A reply that the model finished."""

    text: str
    model_version: str
    tokens_used: int
    shown: Shown


class Client:
    def __init__(self, provider: Provider, base_url: str | None) -> None:
        dialect = _dialect(provider)
        base_url = base_url or dialect.base_url
        self._wire = Wire(base_url, dialect.credentials)
        http = httpx2.AsyncClient(transport=self._wire, timeout=None, trust_env=False)
        self._dialect = dialect(base_url, http)
        self._model = lru_cache(maxsize=16)(self._dialect.model)
        asyncio.run(self._rehearse(provider))

    async def request(self, call: Call, instructions: str | None, data: str) -> Reply:
        """With instructions, ask for a decision. Failures are not yet scrubbed."""
        return await self._request(call, instructions, data, Exchange(call.api_key))

    async def close(self) -> None:
        await self._wire.aclose()

    async def _rehearse(self, provider: Provider) -> None:
        """Do, with no network, the importing and building that the libraries leave for later."""
        call = Call(provider, DEFAULT_MODEL_IDS[provider], "", 0, 1000, None)
        reply = json.dumps(self._dialect.sample_reply).encode()
        await self._request(call, "Rehearsal", "{}", Exchange("", reply=reply))
        await anyio.sleep(0)  # loads the backend that the first connection needs

    async def _request(
        self, call: Call, instructions: str | None, data: str, exchange: Exchange
    ) -> Reply:
        token = EXCHANGE.set(exchange)
        try:
            response = await self._respond(call, instructions, data)
        except Exception as error:
            raise exchange.failed or _explain(error, exchange) from None
        finally:
            EXCHANGE.reset(token)
        text = "".join(part.content for part in response.parts if isinstance(part, TextPart))
        if unfinished := _unfinished(response, call):
            raise unfinished
        if not text and response.finish_reason is None:
            raise _reported(exchange) or failure("EMPTY_REPLY", "The reply has no text")
        return Reply(
            text=text,
            model_version=response.model_name or call.model_id,
            tokens_used=response.usage.total_tokens,
            shown=self._dialect.shown(json.loads(exchange.sent or b"")),
        )

    async def _respond(self, call: Call, instructions: str | None, data: str) -> ModelResponse:
        model = self._model(call.model_id)
        settings = self._dialect.least_reasoning(model)
        settings["max_tokens"] = call.max_tokens
        parameters = ModelRequestParameters()
        if instructions is not None:
            native = model.profile.get("supports_json_schema_output")
            parameters = ModelRequestParameters(
                instruction_parts=[InstructionPart(instructions)],
                output_mode="native" if native else "prompted",
                output_object=_DECISION,
                prompted_output_template=None if native else _SCHEMA_IN_WORDS,
            )
        return await model.request([ModelRequest([UserPromptPart(data)])], settings, parameters)


def _dialect(provider: Provider) -> type[Dialect]:
    if provider == "anthropic":
        from .dialects.claude import Anthropic

        return Anthropic
    if provider == "google":
        from .dialects.gemini import Google

        return Google
    from .dialects.chat import DeepSeek, OpenAI

    return DeepSeek if provider == "deepseek" else OpenAI


def _unfinished(response: ModelResponse, call: Call) -> Failed | None:
    details = response.provider_details or {}
    why = details.get("refusal") or details.get("block_reason") or details.get("finish_reason")
    if response.finish_reason == "length":
        return failure(
            "TRUNCATED", f"The reply was cut short ({why}); the cap is {call.max_tokens}"
        )
    if response.finish_reason == "content_filter":
        return failure("REFUSED", f"The model declined to answer: {why}")
    if why and response.finish_reason != "stop":
        return failure("PROVIDER_ERROR", f"The reply ended early: {why}")
    return None


def _explain(error: Exception, exchange: Exchange) -> Failed:
    if exchange.sent is None:
        return failure("BAD_REQUEST", f"The request could not be made: {error}")
    if reported := _reported(exchange):
        return reported
    if isinstance(error, ModelEmptyResponseError):
        return failure("EMPTY_REPLY", "The reply has no text")
    # Not the library's words: they quote the reply in snippets, which can cut through a key.
    return failure("MALFORMED_REPLY", "The reply is not in the provider's format")


def _reported(exchange: Exchange) -> Failed | None:
    """A server that has begun its reply with keep-alive lines can only fail under a 200."""
    message = error_in((exchange.reply or b"").decode(errors="replace")).get("message")
    return failure("PROVIDER_ERROR", f"200 OK: {message}") if message else None
