"""The AsyncAPI document, generated from the streams' declarations and the bots' own subjects."""

import inspect
from functools import cache
from importlib.metadata import version
from typing import Any, NamedTuple

from pydantic import BaseModel
from pydantic.json_schema import models_json_schema

from ..core.log.events import Event, Stream
from ..core.log.selection import Pruned
from ..events.fleet import KeyScope
from ..projections.signals.answers import PushedDecision
from ..rules.commands.commands import PendingCommand
from ..rules.transport import Channel, every
from .endpoint import Accepted
from .over_nats import Ack, Refusal
from .routes.signals.signals import Enqueued
from .submitting import BotSignal

Json = dict[str, Any]

_ID = {"id": {"description": "What the message is about, percent-encoded"}}
_BOT_ID = {"id": {"description": "The bot's id, percent-encoded as one token"}}
_LOGIN = {
    "type": "userPassword",
    "description": "The user is the bot's id, and the password is one of its keys",
}


class _BotChannel(NamedTuple):
    name: Channel
    scope: KeyScope
    description: str
    message: type[BaseModel]
    replies: tuple[type[BaseModel], ...] = ()
    """If it has any, the bot requests. Otherwise it subscribes."""


_BOT_CHANNELS = (
    _BotChannel("commands", "commands", "Each pending command, until acked", PendingCommand),
    _BotChannel("ack", "commands", "The bot's answer to a command", Ack, (Accepted, Refusal)),
    _BotChannel("signal", "signals", "A signal of the bot's", BotSignal, (Enqueued, Refusal)),
    _BotChannel("decisions", "signals", "The decisions on its signals", PushedDecision),
)


@cache
def asyncapi(streams: tuple[Stream, ...]) -> Json:
    models: list[type[BaseModel]] = [event for stream in streams for event in stream.events]
    models += [model for each in _BOT_CHANNELS for model in (each.message, *each.replies)]
    references, schemas = models_json_schema(
        [(model, "validation") for model in models], ref_template="#/components/schemas/{model}"
    )
    channels: Json = {}
    operations: Json = {}
    for stream in streams:
        for subject in stream.subjects:
            name = subject.split(".")[1]
            by_bots = stream.written_by_bots and subject != stream.removals
            events_here = [
                event
                for event in stream.events
                if not stream.written_by_bots
                or (event.type_name == name if by_bots else issubclass(event, Pruned))
            ]
            channels[name] = {
                "address": subject.replace(">", "{id}"),
                "description": f"{stream.description} (JetStream stream {stream.name})",
                "parameters": _ID if ">" in subject else {},
                "messages": {
                    event.type_name: _message(event, references[event, "validation"], bare=by_bots)
                    for event in events_here
                },
            }
            action = "receive" if by_bots else "send"
            operations[f"{action}_{name}"] = {
                "action": action,
                "channel": {"$ref": f"#/channels/{name}"},
            }
    payloads = {model: references[model, "validation"] for model in models}
    for each in _BOT_CHANNELS:
        channels |= _bot_channels(each, payloads)
        operations |= _bot_operation(each)
    return {
        "asyncapi": "3.0.0",
        "info": {"title": "botplane", "version": version("botplane")},
        "defaultContentType": "application/json",
        "channels": channels,
        "operations": operations,
        "components": {"schemas": schemas["$defs"], "securitySchemes": {"botKey": _LOGIN}},
    }


def _bot_channels(channel: _BotChannel, payloads: dict[type[BaseModel], Json]) -> Json:
    def messages(*models: type[BaseModel]) -> Json:
        return {m.__name__: {"name": m.__name__, "payload": payloads[m]} for m in models}

    found: Json = {
        f"bot_{channel.name}": {
            "address": every(channel.name).replace("*", "{id}"),
            "description": f"{channel.description}. It needs a key with `{channel.scope}`",
            "parameters": _BOT_ID,
            "messages": messages(channel.message),
        }
    }
    if channel.replies:
        found[f"bot_{channel.name}_reply"] = {
            "address": None,
            "description": "The request's reply subject, under _INBOX",
            "messages": messages(*channel.replies),
        }
    return found


def _bot_operation(channel: _BotChannel) -> Json:
    action, name = "receive" if channel.replies else "send", f"bot_{channel.name}"
    operation = {
        "action": action,
        "channel": {"$ref": f"#/channels/{name}"},
        "security": [{"$ref": "#/components/securitySchemes/botKey"}],
    }
    if channel.replies:
        operation["reply"] = {"channel": {"$ref": f"#/channels/{name}_reply"}}
    return {f"{action}_{name}": operation}


def _message(event: type[Event], data: Json, *, bare: bool) -> Json:
    envelope = {
        "type": "object",
        "required": ["type", "version", "data"],
        "properties": {
            "type": {"const": event.type_name},
            "version": {"const": event.type_version},
            "data": data,
        },
    }
    return {
        "name": event.type_name,
        "summary": inspect.getdoc(event),
        "payload": data if bare else envelope,
    }
