"""The server that generated requests go to, and the check of each answer."""

from contextlib import suppress
from dataclasses import replace

import httpx
import schemathesis
from schemathesis.specs.openapi import checks

from botplane.http.endpoint import WEBSOCKET
from botplane.runtime.domains import ROUTES
from tests.generated.soundness import failures
from tests.generated.things import Things
from tests.support.signals import SignalServer

OPERATIONS = [
    f"{endpoint.method} {endpoint.path}"
    for routes in ROUTES
    for endpoint in routes.endpoints
    if endpoint.method != WEBSOCKET
]
CHECKS = [
    checks.status_code_conformance,
    checks.content_type_conformance,
    checks.response_headers_conformance,
    checks.response_schema_conformance,
]
NEVER_SUCCEED = {
    "GET /api/bots": 400,
    "POST /api/v1/instances/{instance_id}/rotate-ssh-key": 503,  # no host here answers SSH
}
LONGEST_WAIT = 0.05


class Target(SignalServer):
    """A botplane that can reach nothing but its stand-ins, and whose instances only sleep."""

    def __init__(self, home, closed_port):
        (home / "prompts").mkdir()
        super().__init__(
            home,
            BOTPLANE_PROMPT_DIR=home / "prompts",
            BOTPLANE_LOCAL_COMMAND="sleep 3600",
            BOTPLANE_KEEPALIVE_SECONDS=0.05,
            BOTPLANE_TRUSTED_PROXIES="127.0.0.1",
            BOT_STATUS_HTTP_TOKEN="status-token",
            BOT_STATUS_HTTP_SNAPSHOT_RPS=0,
            BOT_STATUS_HTTP_MAX_SSE_PER_IP=0,
        )
        self._closed_port = closed_port

    def start(self):
        super().start()
        config = schemathesis.Config.from_dict({"generation": {"with-security-parameters": False}})
        self.document = schemathesis.openapi.from_dict(self.get("/openapi.json"), config=config)
        self.things = Things(self)
        self.failures_at_start = failures(self)
        return self

    def confined(self, call):
        """With no address of its own choosing, and no long wait."""
        if isinstance(call.body, dict) and "host" in call.body:
            call = replace(call, body=call.body | {"host": "127.0.0.1", "port": self._closed_port})
        wait = call.query.get("wait")
        with suppress(TypeError, ValueError, OverflowError, IndexError):
            if LONGEST_WAIT < float(wait[-1] if isinstance(wait, list) else wait) <= 60:
                call = replace(call, query=call.query | {"wait": LONGEST_WAIT})
        return call

    def ask(self, operation, call, scheme):
        """The answer, once it is seen to fit the document. A stream is read to its first part."""
        headers, query = self.things.credential(scheme)
        call = self.confined(replace(call, query=call.query | query))
        headers = call.headers | headers
        self.anyone.cookies.clear()
        method, target = operation.method.upper(), call.target(operation.path)
        with self.anyone.stream(method, target, headers=headers, content=call.content) as answer:
            endless = answer.headers.get("content-type", "").startswith("text/event-stream")
            parts = answer.iter_raw()
            content = next(parts, b"") if endless else b"".join(parts)
            parts.close()
        status = answer.status_code
        asked = f"{method} {target[:500]} {(call.content or b'')[:1000]}"
        assert status < 500 or status == NEVER_SUCCEED.get(operation.label), (asked, content)
        whole = httpx.Response(status, headers=answer.headers, content=content)
        whole.request, whole.elapsed = httpx.Request(method, self.url), answer.elapsed
        try:
            operation.Case(path_parameters=dict.fromkeys(call.path, "x")).validate_response(
                whole, checks=CHECKS
            )
        except BaseException as misfit:
            misfit.add_note(asked)
            raise
        return whole

    def start_afresh(self):
        """Any write may have used up or deleted any thing, by a generated id too."""
        self.things = Things(self)
        for instance in self.get("/api/v1/instances"):
            self.admin.delete(f"/api/v1/instances/{instance['id']}").raise_for_status()
