"""The OpenAPI document, generated from the routes' declarations."""

import inspect
from functools import cache
from http import HTTPStatus
from importlib.metadata import version
from typing import Any, get_args, get_origin

from pydantic import BaseModel
from pydantic.json_schema import JsonSchemaMode, models_json_schema

from .endpoint import WEBSOCKET, Endpoint, Routes

Json = dict[str, Any]
References = dict[tuple[Any, JsonSchemaMode], Json]

_ALIASES = {"/api/status": "_unversioned", "/api/v1/bot/": "_as_bot"}
"""Where handlers are served a second time, and what tells those operations apart."""
_RETRY_AFTER = {"description": "Seconds to wait", "schema": {"type": "integer", "minimum": 0}}


@cache
def openapi(modules: tuple[Routes, ...]) -> Json:
    endpoints = [endpoint for routes in modules for endpoint in routes.endpoints]
    models: list[tuple[type[BaseModel], JsonSchemaMode]] = []
    for endpoint in endpoints:
        if endpoint.body_model:
            models.append((endpoint.body_model, "validation"))
        if answer := _answer_model(endpoint):
            models.append((answer, "serialization"))
    references, schemas = models_json_schema(models, ref_template="#/components/schemas/{model}")

    paths: dict[str, Json] = {}
    for routes in modules:
        for endpoint in routes.endpoints:
            if endpoint.method == WEBSOCKET:
                continue  # OpenAPI cannot describe one
            operation = _operation(endpoint, references) | {"tags": [routes.tag]}
            paths.setdefault(endpoint.path, {})[endpoint.method.lower()] = operation
    schemes = {
        name: scheme
        for endpoint in endpoints
        for credential in endpoint.access.credentials
        for name, scheme in credential.schemes.items()
    }
    return {
        "openapi": "3.1.0",
        "info": {"title": "botplane", "version": version("botplane")},
        "paths": paths,
        "components": {"schemas": schemas["$defs"], "securitySchemes": schemes},
    }


def _answer_model(endpoint: Endpoint) -> type[BaseModel] | None:
    choices = (endpoint.returns, *get_args(endpoint.returns))
    return next((c for c in choices if isinstance(c, type) and issubclass(c, BaseModel)), None)


def _operation(endpoint: Endpoint, references: References) -> Json:
    credentials = endpoint.access.credentials
    alias = next((end for start, end in _ALIASES.items() if endpoint.path.startswith(start)), "")
    operation = {
        "operationId": endpoint.handler.__name__ + alias,
        "summary": " ".join((inspect.getdoc(endpoint.handler) or "").split()),
        "security": [{name: []} for credential in credentials for name in credential.schemes],
        "parameters": [
            *_parameters(endpoint.path_model, "path"),
            *_parameters(endpoint.query_model, "query"),
            *(
                {"name": name, "in": "header", "description": text, "schema": {"type": "string"}}
                for name, text in endpoint.headers.items()
            ),
        ],
        "responses": _responses(endpoint, references),
    }
    if model := endpoint.body_model:
        operation["requestBody"] = {
            "required": any(field.is_required() for field in model.model_fields.values()),
            "content": {"application/json": {"schema": references[model, "validation"]}},
        }
    return operation


def _parameters(model: type[BaseModel] | None, where: str) -> list[Json]:
    schema = model.model_json_schema() if model else {}
    parameters = []
    for name, field in schema.get("properties", {}).items():
        if field.get("default", ...) is None:  # a URL has no null: the parameter is left out
            del field["default"]
            field |= field.pop("anyOf")[0]
        required = name in schema.get("required", ())
        parameters.append({"name": name, "in": where, "required": required, "schema": field})
    return parameters


def _responses(endpoint: Endpoint, references: References) -> Json:
    usual, error = _answer_schema(endpoint, references), endpoint.dialect.schema
    responses: Json = {}
    for status, description in sorted(_statuses(endpoint).items()):
        response = responses[str(status)] = Json(description=description)
        if status in (204, 304):
            continue
        if status == endpoint.status and status < 400:
            response["content"] = {endpoint.media_type: {"schema": usual}}
            continue
        # Besides an error, these may carry the usual answer: "rebuilt", or "not ready".
        either = usual and (status < 400 or (status == 503 and status in endpoint.also))
        schema = {"anyOf": [usual, error]} if either else error
        response["content"] = {"application/json": {"schema": schema}}
        if status in (429, 503, 507):
            response["headers"] = {"Retry-After": _RETRY_AFTER}
    return responses


def _answer_schema(endpoint: Endpoint, references: References) -> Json:
    if (answer := _answer_model(endpoint)) is None:
        return {}
    schema = references[answer, "serialization"]
    return {"type": "array", "items": schema} if get_origin(endpoint.returns) is list else schema


def _statuses(endpoint: Endpoint) -> dict[int, str]:
    statuses = {
        endpoint.status: HTTPStatus(endpoint.status).phrase,
        503: "A server is away, or there are too many requests at once",
    }
    if endpoint.access.scope:
        statuses |= {401: "No valid credential", 403: "Not allowed"}
    if endpoint.body_model:
        statuses |= {400: "Not JSON", 408: "The body came too slowly", 413: "The body is too large"}
    if endpoint.body_model or endpoint.query_model or endpoint.path_model:
        statuses[endpoint.dialect.invalid_status] = "Invalid input"
    return statuses | dict(endpoint.also)
