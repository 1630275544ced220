"""The AsyncAPI document, generated from the streams' declarations."""

import inspect
from functools import cache
from importlib.metadata import version
from typing import Any

from pydantic.json_schema import models_json_schema

from ..core.log.events import Event, Stream
from ..core.log.selection import Pruned

Json = dict[str, Any]

_ID = {"id": {"description": "What the message is about, percent-encoded"}}


@cache
def asyncapi(streams: tuple[Stream, ...]) -> Json:
    events = [event for stream in streams for event in stream.events]
    references, schemas = models_json_schema(
        [(event, "validation") for event in events], ref_template="#/components/schemas/{model}"
    )
    channels, operations = {}, {}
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
    return {
        "asyncapi": "3.0.0",
        "info": {"title": "botplane", "version": version("botplane")},
        "defaultContentType": "application/json",
        "channels": channels,
        "operations": operations,
        "components": {"schemas": schemas["$defs"]},
    }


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
