"""Receives alerts as a webhook would, through Apprise's json:// scheme."""

import json
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from .waiting import eventually


class Webhook:
    def __init__(self):
        self.messages = []
        self.status = 200
        self.answering = threading.Event()
        self.answering.set()

    def __enter__(self):
        webhook = self

        class Handler(BaseHTTPRequestHandler):
            def do_POST(self):
                message = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
                status, hangs = webhook.status, not webhook.answering.is_set()
                webhook.messages.append(message | {"answered": status})
                if hangs:
                    webhook.answering.wait(120)
                self.send_response(status)
                self.end_headers()

            def log_message(self, *_):
                pass

        self._server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
        self._server.handle_error = lambda *_: None
        self.url = f"json://127.0.0.1:{self._server.server_port}/hook-s3cret"
        threading.Thread(target=self._server.serve_forever, args=(0.01,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self.answering.set()
        self._server.shutdown()
        self._server.server_close()

    def about(self, text):
        return [message for message in self.messages if text in message["message"]]

    def awaits(self, text, count=1):
        return eventually(lambda: len(found := self.about(text)) >= count and found, 40)
