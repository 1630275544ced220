"""Services with several recipients, on loopback: a mail server and a chat."""

import json
import re
import threading
from email import message_from_bytes
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from socketserver import StreamRequestHandler, ThreadingTCPServer

from .waiting import eventually


class Service:
    """`refusals` has what it answers for a recipient, in place of taking the message."""

    def __init__(self):
        self.taken, self.asked, self.refusals = [], [], {}

    def __enter__(self):
        self._server = self._make()
        self._server.daemon_threads = True
        self._server.handle_error = lambda *_: None
        self.address = f"127.0.0.1:{self._server.server_address[1]}"
        threading.Thread(target=self._server.serve_forever, args=(0.01,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self._server.shutdown()
        self._server.server_close()

    def got(self, recipient, text=""):
        return [message for to, message in self.taken if to == recipient and text in message]

    def awaits(self, recipient, text):
        return eventually(lambda: self.got(recipient, text), 40)


class MailServer(Service):
    def url(self, query):
        return f"mailto://{self.address}?from=botplane@example.com&format=text&{query}"

    def _make(self):
        mail = self

        class Handler(StreamRequestHandler):
            def handle(self):
                self.wfile.write(b"220 ready\r\n")
                for line in self.rfile:
                    self.wfile.write(f"{self.answer(line.decode())} said\r\n".encode())

            def answer(self, line):
                match line[:4].upper():
                    case "MAIL":
                        self.envelope = []
                    case "RCPT":
                        mail.asked.append(address := re.search("<(.*)>", line)[1])
                        if code := mail.refusals.get(address):
                            return code
                        self.envelope.append(address)
                    case "DATA":
                        self.wfile.write(b"354 go on\r\n")
                        message = message_from_bytes(b"".join(iter(self.rfile.readline, b".\r\n")))
                        text = message.get_payload(decode=True).decode()
                        mail.taken += [(address, text) for address in self.envelope]
                return 250

        return ThreadingTCPServer(("127.0.0.1", 0), Handler)


class Chat(Service):
    """Answers as Slack does. A refusal is its word for one, a status, or an event to wait for."""

    def _make(self):
        chat = self

        class Handler(BaseHTTPRequestHandler):
            def do_POST(self):
                posted = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
                chat.asked.append(channel := posted.get("channel"))
                if isinstance(refusal := chat.refusals.get(channel), threading.Event):
                    refusal.wait(60)
                    return
                if not refusal:
                    chat.taken.append((channel, json.dumps(posted, ensure_ascii=False)))
                self.send_response(refusal if isinstance(refusal, int) else 200)
                self.end_headers()
                answer = {"ok": False, "error": refusal} if refusal else {"ok": True}
                self.wfile.write(json.dumps(answer, separators=(",", ":")).encode())

            def do_GET(self):
                chat.asked.append(self.path)
                self.send_response(chat.refusals.get(self.path, 200))
                self.end_headers()

            def log_message(self, *_):
                pass

        return ThreadingHTTPServer(("127.0.0.1", 0), Handler)
