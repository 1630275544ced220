"""The HTTP side of the stand-in cluster, in the API server's wire format."""

import json
import re
import select
import socket
import time
from contextlib import suppress
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, urlsplit

KINDS = {
    ("api/v1", "pods"): "Pod",
    ("api/v1", "services"): "Service",
    ("api/v1", "secrets"): "Secret",
    ("api/v1", "configmaps"): "ConfigMap",
    ("api/v1", "persistentvolumeclaims"): "PersistentVolumeClaim",
    ("apis/apps/v1", "deployments"): "Deployment",
}
PATH = re.compile(r"/(.+)/namespaces/([^/]+)/(\w+)(?:/([^/]+))?(/log)?")


class Refusal(Exception):
    def __init__(self, code, message):
        reason = "Invalid" if code == 422 else HTTPStatus(code).phrase.replace(" ", "")
        failure = {"status": "Failure", "message": message, "reason": reason, "code": code}
        self.status = {"apiVersion": "v1", "kind": "Status", "metadata": {}, **failure}


class Server(ThreadingHTTPServer):
    request_queue_size = 256

    def __init__(self, cluster, tls):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.cluster, self.connections = cluster, set()
        if tls:
            self.socket = tls.wrap_socket(self.socket, server_side=True)

    def stop(self):
        self.shutdown()
        for connection in self.connections.copy():
            with suppress(OSError):
                connection.shutdown(socket.SHUT_RDWR)
        self.server_close()


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def handle(self):
        self.cluster = self.server.cluster
        self.server.connections.add(self.connection)
        with suppress(OSError):
            super().handle()
        self.server.connections.discard(self.connection)

    def log_message(self, *_):
        pass

    def answer(self):
        cluster, url = self.cluster, urlsplit(self.path)
        length = int(self.headers.get("Content-Length", 0))
        if len(content := self.rfile.read(length)) < length:
            raise ConnectionError
        body = json.loads(content or "{}")
        root, namespace, plural, name, log = PATH.fullmatch(url.path).groups()
        self.query, self.kind = dict(parse_qsl(url.query)), KINDS[root, plural]
        method, name = self.command, name or body.get("metadata", {}).get("name")
        if not name:
            method = "WATCH" if self.query.get("watch") else "LIST"
        call = method, self.kind + (log or ""), name
        cluster.calls.append(call)
        if writing := self.command != "GET":
            cluster.writes.append(call)
        while cluster.silent:
            with cluster.changed:
                self.pause()
        try:
            if self.headers.get("Authorization") != f"Bearer {cluster.token}":
                raise Refusal(401, "Unauthorized")
            self.fail(cluster.fail_with)
            if namespace != cluster.namespace:
                raise Refusal(403, f'{plural} is forbidden in the namespace "{namespace}"')
            if writing:
                self.fail(cluster.before_write and cluster.before_write(*call))
                with cluster.changed:
                    reply = self.write(name, body)
                self.fail(cluster.after_write and cluster.after_write(*call))
                self.reply(201 if method == "POST" else 200, reply)
            elif log or method == "WATCH":
                self.stream(self.log(name) if log else self.watch())
            else:
                with cluster.changed:
                    reply = self.find(name) if name else self.list()
                self.reply(200, reply)
        except Refusal as refusal:
            self.reply(refusal.status["code"], refusal.status)

    do_GET = do_POST = do_PUT = do_DELETE = answer

    def fail(self, status):
        if status:
            raise Refusal(status, self.cluster.failure_message)

    def find(self, name):
        if live := self.cluster.stored.get((self.kind, name)):
            return live
        raise Refusal(404, f'{self.kind} "{name}" not found')

    def selected(self, live):
        terms = [term.split("=") for term in self.query.get("labelSelector", "").split(",") if term]
        labels = live and live["metadata"].get("labels", {})
        return live and live["kind"] == self.kind and all(labels.get(k) == v for k, v in terms)

    def list(self):
        items = [
            {key: value for key, value in live.items() if key not in ("apiVersion", "kind")}
            for live in filter(self.selected, self.cluster.stored.values())
        ]
        metadata = {"resourceVersion": str(self.cluster.version)}
        return {"kind": f"{self.kind}List", "metadata": metadata, "items": items}

    def write(self, name, body):
        if self.command != "DELETE":
            self.cluster.received.append(body)
        if self.command == "POST":
            if (self.kind, name) in self.cluster.stored:
                raise Refusal(409, f'{self.kind} "{name}" already exists')
            return self.cluster.put(body)
        live = self.find(name)
        expected = body.get("preconditions") or body.get("metadata", {})
        for key in ("uid", "resourceVersion"):
            if expected.get(key) not in (None, live["metadata"][key]):
                raise Refusal(409, "the object has been modified")
        if self.command == "PUT":
            return self.cluster.put(body)
        self.cluster.delete(self.kind, name)
        return live

    def watch(self):
        """Like `log`, it gives a function for the next bytes to send, and whether they are all."""
        cluster, seen = self.cluster, int(self.query["resourceVersion"])
        deadline = time.monotonic() + float(self.query.get("timeoutSeconds", 1800))
        expired = Refusal(410, f"too old resource version: {seen}")
        if seen < cluster.oldest and cluster.gone_as_status:
            raise expired

        def more():
            nonlocal seen
            if seen < cluster.oldest:
                return b"" if cluster.gone_as_status else _event("ERROR", expired.status), True
            data = b""
            for version, old, new in cluster.events[seen - cluster.oldest :]:
                if self.selected(new):
                    data += _event("MODIFIED" if self.selected(old) else "ADDED", new)
                elif self.selected(old):
                    metadata = old["metadata"] | {"resourceVersion": str(version)}
                    data += _event("DELETED", old | {"metadata": metadata})
            seen = cluster.version
            if over := time.monotonic() > deadline:
                data += _event("BOOKMARK", {"metadata": {"resourceVersion": str(seen)}})
            return data, over

        return more

    def log(self, name):
        cluster, query = self.cluster, self.query
        with cluster.changed:
            status = _container(self.find(name))
            if "running" not in status.get("state", {}) and not status.get("lastState"):
                raise Refusal(400, f'container "bot" in pod "{name}" is waiting to start')
            lines = cluster.logs[name][-1]
            sent = max(0, len(lines) - int(query.get("tailLines", len(lines))))

        def more():
            nonlocal sent
            new, sent = lines[sent:], len(lines)
            data = b"".join(
                (f"{stamp} ".encode() if query.get("timestamps") == "true" else b"") + line + b"\n"
                for stamp, line in new
                if stamp[:19] >= query.get("sinceTime", "")[:19]
            )
            state = _container(cluster.stored.get(("Pod", name), {})).get("state", {})
            running = "running" in state and cluster.logs[name][-1] is lines
            return data, query.get("follow") != "true" or not running

        return more

    def stream(self, more):
        cluster, over = self.cluster, False
        with cluster.changed:
            cluster.streams += 1
            cuts = cluster.cuts
        try:
            self.send_response(200)
            self.send_header("Transfer-Encoding", "chunked")
            self.end_headers()
            while not over:
                with cluster.changed:
                    if cluster.cuts != cuts:
                        raise ConnectionError
                    data, over = (b"", False) if cluster.silent else more()
                    if not data and not over:
                        self.pause()
                if data:
                    self.wfile.write(b"%x\r\n%b\r\n" % (len(data), data))
            self.wfile.write(b"0\r\n\r\n")
        finally:
            with cluster.changed:
                cluster.streams -= 1

    def pause(self):
        """Wait for a change. A client that is owed an answer is readable only if it has left."""
        self.cluster.changed.wait(0.1)
        leaving = select.poll()
        leaving.register(self.connection, select.POLLIN)
        if self.cluster.closed or leaving.poll(0):
            raise ConnectionError

    def reply(self, status, body):
        content = json.dumps(body).encode()
        self.send_response(status)
        self.send_header("Content-Type", "application/json")
        self.send_header("Content-Length", str(len(content)))
        self.end_headers()
        self.wfile.write(content)


def _event(type, live):
    return json.dumps({"type": type, "object": live}).encode() + b"\n"


def _container(pod):
    return pod.get("status", {}).get("containerStatuses", [{}])[0]
