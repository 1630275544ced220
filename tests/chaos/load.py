"""Clients of every kind, each at one API process and turning to the other to retry or to look."""

import itertools
import json
import random
import threading
import time
import traceback
import uuid
from contextlib import contextmanager, suppress
from datetime import UTC, datetime

import httpx
from websockets.exceptions import WebSocketException

from botplane.events.signals.pipeline import new_event_id
from tests.support.server import bot_path
from tests.support.signals import EXAMPLE, SignalServer
from tests.support.wire import Refused, Wire

from .record import ACKNOWLEDGED, IN_DOUBT, REFUSED, Write

PATIENCE_SECONDS = 20
BEATS_PER_BOT = 30
INSTANCE_NAMES = ("red", "green", "blue")

QUEUED = "The request stays queued"
"""The instances contract's own 500: the desired is stored, and no worker has taken it on yet."""


class Client:
    def __init__(self, rig, record, number, seed):
        self._nodes = rig.nats.nodes
        self._record = record
        self._chance = random.Random(f"{seed} {number}")
        self._name = f"c{number}"
        self._here, self._there = rig.apis[number], rig.apis[1 - number]
        self._wire = None
        self._state_key, self._state_item = self._subscribe(f"saver-{number}")

    def habits(self):
        """Each with its pause."""
        return {
            self.beat_over_http: 0.2,
            self.beat_over_nats: 0.2,
            self.report_job: 0.3,
            self.save_state: 0.3,
            self.submit_signal: 0.7,
            self.command: 0.7,
            self.use_key: 0.7,
            self.add_user: 3,
            self.race_for_instance: 1,
        }

    def beat_over_http(self, n):
        bot_id = f"http-{self._name}-{n // BEATS_PER_BOT}"
        body = {"bot_id": bot_id, "metadata": {"n": n}}
        self._write("heartbeat", ("heartbeat", bot_id, n), "POST", "/ingest/heartbeat", body)

    def beat_over_nats(self, n):
        bot_id = f"nats-{self._name}-{n // BEATS_PER_BOT}"
        outcome, sent = REFUSED, time.monotonic()
        try:
            self._wire = self._wire or Wire(self._chance.choice(self._nodes).url())
            outcome, body = IN_DOUBT, {"bot_id": bot_id, "metadata": {"n": n}}
            answer = self._wire.request(f"botplane.heartbeat.{bot_id}", body)
            if answer and "error" not in answer:
                outcome = ACKNOWLEDGED
        except (OSError, Refused) as error:
            answer = repr(error)
            self.close()
        fact = ("heartbeat", bot_id, n)
        self._record.writes.append(Write("NATS heartbeat", outcome, fact, str(answer), sent))

    def report_job(self, n):
        job_id = f"{self._name}-{n}"
        job = {"role": "backend", "state": "done", "chat_id": 1, "title": "A job"}
        self._write("job", ("job", job_id), "PUT", f"/api/v1/jobs/{job_id}", job)

    def save_state(self, n):
        slug, item = self._state_item
        body, path = {"states": [item | {"state": {"n": n}}]}, f"/api/bots/{slug}/state"
        self._write("state", ("state", slug, n), "POST", path, body, headers=self._state_key)

    def submit_signal(self, n):
        """Until it is acknowledged, and some even after that."""
        key = f"{self._name}-{n}"
        fact, headers = ("signal", new_event_id(key.encode())), {"X-Idempotency-Key": key}
        answers = []
        for api in (self._here, self._there) * 2:
            answer = self._write("signal", fact, "POST", "/api/v1/signals", EXAMPLE, api, headers)
            answers += [answer.text] if answer else []
            if answer and n % 3:
                break
        if len(set(answers)) > 1:
            self._record.wrong_answers.append(f"one idempotency key, two answers: {answers}")

    def command(self, n):
        command_id = f"{self._name}-{n}"
        body = {"bot_id": self._state_item[0], "command_type": "STOP", "command_id": command_id}
        for api in (self._here, self._there):
            if self._write("command", ("command", command_id), "POST", "/commands", body, api):
                path, done = f"/commands/{command_id}/ack", {"status": "COMPLETED"}
                self._write("ack", ("ack", command_id), "POST", path, done, self._there, never=404)
                return

    def use_key(self, n):
        """A key works at the other process as soon as it is issued, and until it is revoked."""
        bot_id = f"keyed-{self._name}-{n}"
        if not self._write("bot", ("bot", bot_id), "PUT", bot_path(bot_id)):
            return
        keys = bot_path(bot_id, "/keys")
        if issued := self._write("key", lambda key: ("key", key["id"]), "POST", keys, never=404):
            key = issued.json()
            path, headers = f"/api/bots/{bot_id}", {"x-api-key": key["api_key"]}
            self._look(path, headers, expect=200)
            fact = ("revocation", key["id"])
            if self._write("revocation", fact, "DELETE", f"{keys}/{key['id']}", never=404):
                self._look(path, headers, expect=403)

    def add_user(self, _):
        """Both clients want the same name at about the same time."""
        body = {"username": f"user-{int(time.time() / 4)}", "password": "correct horse"}
        self._write(
            "user", lambda u: ("user", u["id"], u["username"]), "POST", "/api/v1/users", body
        )

    def race_for_instance(self, _):
        def created(instance):
            return "instance", instance["id"], instance["name"], instance["nodeport_chrome"]

        path, body = "/api/v1/instances", {"display_name": self._chance.choice(INSTANCE_NAMES)}
        self._write("instance", created, "POST", path, body)
        if (listed := self._look(path, {}, expect=200)) and len(instances := listed.json()) > 1:
            doomed = self._chance.choice(instances)["id"]
            self._write("deletion", ("deletion", doomed), "DELETE", f"{path}/{doomed}")

    def close(self):
        if self._wire:
            self._wire.close()
            self._wire = None

    def _write(self, kind, fact, method, path, body=None, api=None, headers=None, never=None):
        """The answer, if it is an acknowledgement. `fact` may be a function of its body."""
        sent, response = time.monotonic(), None
        try:
            response = self._send(api or self._here, method, path, body, headers)
        except httpx.TransportError as error:
            outcome = REFUSED if isinstance(error, httpx.ConnectError) else IN_DOUBT
            answer = type(error).__name__
        else:
            answer = f"{response.status_code} {response.text[:200]}"
            if response.is_success or QUEUED in response.text:
                outcome = ACKNOWLEDGED
            else:
                outcome = REFUSED if response.is_client_error else IN_DOUBT
                if response.status_code not in {404, 409, 503} - {never}:
                    self._record.wrong_answers.append(f"{method} {path}: {answer}")
        if callable(fact):
            fact = fact(response.json()) if outcome == ACKNOWLEDGED else None
        self._record.writes.append(Write(kind, outcome, fact, answer, sent))
        return response if outcome == ACKNOWLEDGED else None

    def _look(self, path, headers, expect):
        with suppress(httpx.TransportError):
            response = self._send(self._there, "GET", path, None, headers)
            if response.status_code == expect:
                return response
            if response.status_code != 503:
                answer = f"{response.status_code} {response.text[:200]}"
                self._record.wrong_answers.append(f"GET {path}: {answer}, not {expect}")
        return None

    def _send(self, api, method, path, body, headers):
        client = api.anyone if "x-api-key" in (headers or {}) else api.admin
        return client.request(method, path, json=body, headers=headers, timeout=PATIENCE_SECONDS)

    def _subscribe(self, slug):
        def do(method, path, body=None):
            return self._here.admin.request(method, path, json=body).raise_for_status().json()

        account = str(uuid.uuid4())
        fields = dict.fromkeys(["account_number", "user_email", "broker", "access_token"], "x")
        do("PUT", bot_path(slug))
        do("PUT", f"/api/v1/broker-accounts/{account}", fields)
        terms = {"tickers": {"AAPL": {"quantity": 1}}}
        ticker = do("PUT", bot_path(slug, f"/subscriptions/{account}"), terms)["tickers"]["AAPL"]
        item = {"accountId": account, "tickerId": ticker["ticker_id"]}
        return {"x-api-key": do("POST", bot_path(slug, "/keys"))["api_key"]}, (slug, item)


@contextmanager
def writing(rig, record, seed):
    clients = [Client(rig, record, number, seed) for number in range(2)]
    habits = [habit for client in clients for habit in client.habits().items()]
    try:
        with _repeating(habits, record):
            yield
    finally:
        for client in clients:
            client.close()


@contextmanager
def following(rig, record):
    """One follower of the decisions, which resumes at the other process when it loses its own."""
    since, done = datetime(2000, 1, 1, tzinfo=UTC).isoformat(), threading.Event()

    def follow(n):
        nonlocal since
        options = {"ping_interval": 1, "ping_timeout": 3, "close_timeout": 1, "open_timeout": 8}
        with (
            suppress(OSError, WebSocketException),
            SignalServer.socket(rig.apis[n % 2], options=options, since=since) as socket,
        ):
            record.connections += 1
            while not done.is_set():
                with suppress(TimeoutError):
                    if (message := json.loads(socket.recv(0.5)))["type"] == "decision":
                        record.pushed.append((message["event_id"], message["model"]))
                        since = message["published_at"]

    with _repeating([(follow, 0.3)], record, done):
        yield


@contextmanager
def _repeating(habits, record, done=None):
    done = done or threading.Event()

    def repeat(habit, pause):
        for n in itertools.count():
            try:
                habit(n)
            except Exception:
                record.wrong_answers.append(f"a client broke: {traceback.format_exc()}")
            if done.wait(pause):
                return

    threads = [threading.Thread(target=repeat, args=habit) for habit in habits]
    for thread in threads:
        thread.start()
    try:
        yield
    finally:
        done.set()
        for thread in threads:
            thread.join()
