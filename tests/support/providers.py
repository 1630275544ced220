"""A stand-in for the four model providers that speaks their wire formats on loopback."""

import json
import re
import socket
import threading
from contextlib import suppress
from dataclasses import dataclass, field
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

DECISION = {
    "decision": "FOLLOW_ENTER",
    "confidence": 0.78,
    "entry_plan": {"type": "limit", "offset_bps": -5},
    "risk_plan": {"stop_method": "atr", "atr_multiple": 2.0},
    "size_pct": 15,
    "reasons": ["bullish_ema_alignment", "positive_macd_crossover"],
}
ROUTES = {
    "openai": r"/openai/v1/chat/completions",
    "deepseek": r"/deepseek/chat/completions",
    "anthropic": r"/anthropic/v1/messages(\?beta=true)?",
    "google": r"/google/v1beta/models/(?P<model>[^/:]+):generateContent",
}


@dataclass
class Received:
    provider: str
    key: str
    model: str
    body: dict
    instructions: str
    text: str
    data: dict | None
    headers: dict
    port: int


@dataclass
class Raw:
    """A reply to send as it is. The body is bytes, or else is sent as JSON."""

    status: int
    body: object
    headers: dict = field(default_factory=dict)


class Providers:
    """Every reply counts 1250 tokens and names the model that was asked for."""

    def __init__(self):
        self.calls = []
        self._behaviours = {}
        self._sockets = set()
        self._stopping = threading.Event()
        self._server = _Server(("127.0.0.1", 0), _Handler)
        self._server.providers = self
        root = f"http://127.0.0.1:{self._server.server_port}"
        self.base_urls = {name: f"{root}/{name}" for name in ROUTES}
        self.base_urls["openai"] += "/v1"

    def __enter__(self):
        threading.Thread(target=self._server.serve_forever, args=(0.02,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self._stopping.set()
        self._server.shutdown()
        self._server.server_close()
        for connection in list(self._sockets):
            with suppress(OSError):
                connection.shutdown(socket.SHUT_RDWR)

    def behave(self, provider, how):
        """`how` is a name, a decision, a `Raw`, or a function from the call to one of them.

        The names: ok, truncated, refused, empty, malformed, unauthorized, rate_limited,
        out_of_credit, unknown_model, overloaded, stalling (blank lines without end), hanging_up.
        """
        self._behaviours[provider] = how

    def reset(self):
        self.calls.clear()
        self._behaviours.clear()


def said(call, text, ending="done"):
    """The provider's own envelope around `text`."""

    def finish(done, truncated, refused):
        return {"done": done, "truncated": truncated, "refused": refused}.get(ending, ending)

    if call.provider == "anthropic":
        body = {
            "id": "msg_1",
            "type": "message",
            "role": "assistant",
            "model": call.model,
            "content": [{"type": "text", "text": text}] if text else [],
            "stop_reason": finish("end_turn", "max_tokens", "refusal"),
            "usage": {"input_tokens": 1000, "cache_read_input_tokens": 100, "output_tokens": 150},
        }
    elif call.provider == "google":
        content = {"content": {"role": "model", "parts": [{"text": text}]}} if text else {}
        body = {
            "candidates": [{"finishReason": finish("STOP", "MAX_TOKENS", "SAFETY"), **content}],
            "modelVersion": call.model,
            "usageMetadata": {
                "promptTokenCount": 1100,
                "candidatesTokenCount": 100,
                "thoughtsTokenCount": 50,
                "totalTokenCount": 1250,
            },
        }
    else:
        message = {"role": "assistant", "content": text}
        reason = finish("stop", "length", "content_filter")
        if (call.provider, ending) == ("openai", "refused"):
            message, reason = {**message, "content": None, "refusal": "I cannot help."}, "stop"
        body = {
            "id": "chatcmpl-1",
            "object": "chat.completion",
            "created": 1790000000,
            "model": call.model,
            "choices": [{"index": 0, "message": message, "finish_reason": reason}],
            "usage": {"prompt_tokens": 1100, "completion_tokens": 150, "total_tokens": 1250},
        }
    return Raw(200, body)


def _error(call, status, message, kind, headers=None, details=()):
    if call.provider == "anthropic":
        body = {"type": "error", "error": {"type": kind, "message": message}}
    elif call.provider == "google":
        body = {"error": {"code": status, "message": message, "status": kind, "details": details}}
    else:
        body = {"error": {"message": message, "type": kind, "param": None, "code": kind}}
    return Raw(status, body, headers or {})


def _reply(call, how):
    rpc = "type.googleapis.com/google.rpc"
    masked = f"{call.key[:8]}{'*' * 20}{call.key[-4:]}"
    bad_key = f"Incorrect API key provided: {call.key} ({masked})."
    match how, call.provider:
        case Raw(), _:
            return how
        case dict(), _:
            return said(call, json.dumps(how))
        case "ok", _:
            return said(call, json.dumps(DECISION))
        case "truncated", _:
            return said(call, json.dumps(DECISION), "truncated")
        case "refused", _:
            return said(call, "", "refused")
        case "empty", _:
            return said(call, "")
        case "malformed", _:
            return said(call, "I would buy.")
        case "unauthorized", "google":
            details = [{"@type": f"{rpc}.ErrorInfo", "reason": "API_KEY_INVALID"}]
            return _error(call, 400, bad_key, "INVALID_ARGUMENT", details=details)
        case "unauthorized", _:
            return _error(call, 401, bad_key, "authentication_error")
        case "rate_limited", "google":
            details = [{"@type": f"{rpc}.RetryInfo", "retryDelay": "1s"}]
            message = "You exceeded your current quota."
            return _error(call, 429, message, "RESOURCE_EXHAUSTED", details=details)
        case "rate_limited", _:
            return _error(call, 429, "Slow down.", "rate_limit_error", {"Retry-After": "1"})
        case "out_of_credit", "openai":
            return _error(call, 429, "You exceeded your current quota.", "insufficient_quota")
        case "out_of_credit", "anthropic":
            return _error(call, 400, "Your credit balance is too low.", "invalid_request_error")
        case "out_of_credit", "google":
            violation = {"quotaId": "GenerateRequestsPerDayPerProjectPerModel"}
            details = [{"@type": f"{rpc}.QuotaFailure", "violations": [violation]}]
            return _error(call, 429, "Quota exceeded.", "RESOURCE_EXHAUSTED", details=details)
        case "out_of_credit", "deepseek":
            return _error(call, 402, "Insufficient Balance", "invalid_request_error")
        case "unknown_model", _:
            return _error(call, 404, f"No model {call.model}.", "not_found_error")
        case "overloaded", provider:
            status = 529 if provider == "anthropic" else 503
            return _error(call, status, "Overloaded.", "overloaded_error")
    raise ValueError(f"No such behaviour: {how!r}")


def _objection(call):
    """Why the real provider would answer 400."""
    body, output = call.body, call.body.get("response_format", {})
    if call.provider == "openai":
        if call.model.startswith(("gpt-5", "gpt-6")) and {"max_tokens", "temperature"} & set(body):
            return "Unsupported parameter: max_tokens or temperature."
        if output.get("json_schema", {}).get("strict"):
            for node in _nodes(output["json_schema"]["schema"]):
                if "default" in node or not _closed(node, every_field=True):
                    return "Invalid schema for response_format."
    elif call.provider == "deepseek":
        if call.model in ("deepseek-chat", "deepseek-reasoner"):
            return "Model Not Exist"
        if output.get("type") == "json_schema":
            return "This response_format type is unavailable now"
        if output.get("type") == "json_object" and "json" not in call.instructions + call.text:
            return "Prompt must contain the word 'json'."
    elif call.provider == "anthropic":
        if "anthropic-version" not in call.headers or "max_tokens" not in body:
            return "anthropic-version and max_tokens are required."
        if "temperature" in body:
            return "temperature is not supported."
        for node in _nodes(body.get("output_config", {}).get("format", {}).get("schema", {})):
            if {"minimum", "maximum", "exclusiveMinimum"} & set(node) or not _closed(node):
                return "Unsupported schema."
    return None


def _nodes(schema):
    yield schema
    named = [*schema.get("properties", {}).values(), *schema.get("$defs", {}).values()]
    for child in filter(None, [*named, *schema.get("anyOf", []), schema.get("items")]):
        yield from _nodes(child)


def _closed(node, every_field=False):
    return node.get("type") != "object" or (
        node.get("additionalProperties") is False
        and (not every_field or set(node.get("required", ())) == set(node["properties"]))
    )


def _text(content):
    return content if isinstance(content, str) else "\n\n".join(p["text"] for p in content)


class _Server(ThreadingHTTPServer):
    request_queue_size = 256


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def log_message(self, *_):
        pass

    def handle(self):
        self.server.providers._sockets.add(self.connection)
        with suppress(ConnectionError):
            super().handle()
        self.server.providers._sockets.discard(self.connection)

    def do_POST(self):
        providers = self.server.providers
        length = int(self.headers["Content-Length"])
        if len(raw := self.rfile.read(length)) < length:
            raise ConnectionAbortedError
        provider = self.path.split("/")[1]
        if not (route := re.fullmatch(ROUTES.get(provider, ""), self.path)):
            return self.send(Raw(404, b"No such route"))
        call = self.read(provider, route, json.loads(raw))
        providers.calls.append(call)
        if objection := _objection(call):
            return self.send(_error(call, 400, objection, "invalid_request_error"))
        how = providers._behaviours.get(provider, "ok") if call.key else "unauthorized"
        how = how(call) if callable(how) else how
        if how == "stalling":
            self.wfile.write(b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n")
            while not providers._stopping.wait(0.01):
                self.wfile.write(b"1\r\n\n\r\n")
        if how in ("stalling", "hanging_up"):
            raise ConnectionAbortedError
        return self.send(_reply(call, how))

    def read(self, provider, route, body):
        headers = {name.lower(): value for name, value in self.headers.items()}
        if provider == "google":
            key, model = headers.get("x-goog-api-key", ""), route["model"]
            instructions = _text(body.get("systemInstruction", {}).get("parts", ""))
            text = _text(body["contents"][-1]["parts"])
        else:
            model, text = body["model"], _text(body["messages"][-1]["content"])
            if provider == "anthropic":
                key, instructions = headers.get("x-api-key", ""), _text(body.get("system", ""))
            else:
                key = headers.get("authorization", "").removeprefix("Bearer ")
                instructions = "\n\n".join(_text(m["content"]) for m in body["messages"][:-1])
        data = json.loads(text) if text.startswith("{") else None
        port = self.client_address[1]
        return Received(provider, key, model, body, instructions, text, data, headers, port)

    def send(self, reply):
        body = reply.body if isinstance(reply.body, bytes) else json.dumps(reply.body).encode()
        self.send_response(reply.status)
        usual = {"Content-Type": "application/json", "Content-Length": len(body)}
        for name, value in (usual | reply.headers).items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body)
