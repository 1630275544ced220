"""Real things for generated requests to name, and a good body for each operation."""

import base64
import uuid
from functools import cached_property

from botplane.events.fleet import KEY_SCOPES
from tests.support.people import PASSWORD, Person
from tests.support.server import bot_path, unique
from tests.support.signals import EXAMPLE, key_of
from tests.support.waiting import eventually

ACCOUNT = {"account_number": "1", "user_email": "a@example.com", "broker": "b", "access_token": "t"}
TERMS = {"active": True, "tickers": {"BTC": {"quantity": 1, "status": "on", "extra_config": {}}}}
SCHEDULE = {"cron": "30 2 * * *", "timezone": "Europe/Berlin", "grace_seconds": 60}
MODEL = "chatgpt"


class Things:
    """An attribute for each name that a path uses. Each thing is made when it is first named."""

    job_id, order_id, outcome = "job", "order", "start"

    def __init__(self, signal_server):
        self._server = signal_server

    def named_by(self, path, name):
        if path.startswith("/instances/"):
            return self.bot_id  # which is its own instance
        if path.startswith("/dashboard/"):
            return {"folder": "app", "name": "main.js"}[name]
        if path.startswith("/api/v1/projections/"):  # one that is being rebuilt cannot be verified
            return "jobs" if path.endswith("/rebuild") else "states"
        if path.endswith("/schedule"):
            self._make("PUT", bot_path(self.bot_id, "/schedule"), SCHEDULE)
        return getattr(self, name)

    def _make(self, method, path, body=None):
        return self._server.admin.request(method, path, json=body).raise_for_status().json()

    @cached_property
    def bot_id(self):
        self._server.beat(bot_id := unique(), instance_id=bot_id)
        self._make("PUT", bot_path(bot_id))
        return bot_id

    @property
    def token(self):
        return self._server.secrets["BOTPLANE_INGEST_TOKEN"]

    @cached_property
    def _key(self):
        return self._make("POST", bot_path(self.bot_id, "/keys"), {"scopes": KEY_SCOPES})

    @property
    def key(self):
        return self._key["api_key"]

    @property
    def key_id(self):
        return self._key["id"]

    @cached_property
    def _subscription(self):
        self._make("PUT", f"/api/v1/broker-accounts/{(account_id := uuid.uuid4())}", ACCOUNT)
        return self._make("PUT", bot_path(self.bot_id, f"/subscriptions/{account_id}"), TERMS)

    @property
    def account_id(self):
        return self._subscription["account_id"]

    @property
    def slug(self):
        return self._subscription and self.bot_id

    @cached_property
    def command_id(self):
        command = {"bot_id": self.bot_id, "command_type": "STOP"}
        return self._make("POST", "/commands", command)["command_id"]

    @cached_property
    def fleet_command_id(self):
        command = self.body_for("issue_fleet_command")
        return self._make("POST", "/api/v1/fleet/commands", command)["id"]

    @cached_property
    def instance_id(self):
        return self._make("POST", "/api/v1/instances", {"display_name": unique()})["id"]

    @cached_property
    def _person(self):
        return Person(self._server)

    @property
    def user_id(self):
        return self._person.id

    @cached_property
    def model_name(self):
        self._server.enable(MODEL)
        return MODEL

    @cached_property
    def event_id(self):
        return self.model_name and self._server.run_signal(source=self.bot_id)["event_id"]

    @cached_property
    def decision_id(self):
        return self.event_id and self._first("/api/v1/decisions")["id"]

    @cached_property
    def dlq_id(self):
        self._server.enable(MODEL)
        self._server.providers.behave("openai", "unauthorized")
        event_id = self._server.run_signal()["event_id"]
        self._server.providers.reset()
        return self._first("/api/v1/dlq", event_id=event_id)["id"]

    @cached_property
    def incident_id(self):
        return self.dlq_id and self._first("/api/v1/incidents", status="open")["id"]

    def _first(self, path, **query):
        return eventually(lambda: self._server.get(path, **query)["items"], 60)[0]

    def credential(self, scheme):
        """The headers and query parameters that present one of the document's security schemes."""
        secrets = self._server.secrets
        match scheme:
            case None:
                return {}, {}
            case "adminToken":
                return {"X-Admin-Token": secrets["ADMIN_TOKEN"]}, {}
            case "session":
                cookie = self._person.client.cookies["botplane_session"]
                return {"Cookie": f"botplane_session={cookie}"}, {}
            case "botKey":
                return {"x-api-key": self._key["api_key"]}, {}
            case "botBasic":
                pair = base64.b64encode(f"bot:{secrets['BOTPLANE_INGEST_TOKEN']}".encode())
                return {"Authorization": f"Basic {pair.decode()}"}, {}
            case "statusQuery":
                return {}, {"token": secrets["BOT_STATUS_HTTP_TOKEN"]}
        bearers = {
            "botBearer": "BOTPLANE_INGEST_TOKEN",
            "lensToken": "AUTH_TOKEN_ADMIN",
            "statusBearer": "BOT_STATUS_HTTP_TOKEN",
        }
        return {"Authorization": f"Bearer {secrets[bearers[scheme]]}"}, {}

    def body_for(self, operation_id):
        """One that is accepted. An operation whose fields are all optional needs no entry."""
        match operation_id:
            case "accept_heartbeat":
                return {"bot_id": self.bot_id, "metadata": {"a": 1}}
            case "issue_command":
                return {"bot_id": self.bot_id, "command_type": "STOP", "payload": {"a": 1}}
            case "issue_fleet_command":
                return {"bot_ids": [self.bot_id], "command_type": "STOP", "payload": {"a": 1}}
            case "delete_bots":
                return {"bot_ids": [self.bot_id], "dry_run": True}
            case "save_bot_state":
                ticker_id = self._subscription["tickers"]["BTC"]["ticker_id"]
                state = {"accountId": self.account_id, "tickerId": ticker_id, "state": {"a": 1}}
                return {"states": [state]}
            case "submit_signal" | "submit_own_signal_as_bot":
                return EXAMPLE | {"source": self.bot_id}
            case "submit_webhook":
                return {"ticker": "BTC", "action": "buy", "price": 42000.5, "contracts": 0.1}
            case "log_in":
                return {"username": self._person.name, "password": PASSWORD}
            case "assign_instances":
                return {"instance_ids": [self.instance_id]}
        return {
            "acknowledge_command": {"status": "ACCEPTED"},
            "put_instance_scopes": {"scopes": ["heartbeat", "signals"]},
            "resolve_dead_letter": {"resolution_note": "Seen to"},
            "put_llm_config": {"api_key": key_of(MODEL)},
            "report_job": {"chat_id": 1, "title": "A job", "role": "coder", "state": "running"},
            "report_order": {"chat_id": 1, "title": "An order", "status": "active"},
            "put_schedule": SCHEDULE,
            "put_account": ACCOUNT,
            "put_subscription": TERMS,
            "change_password": {"current_password": PASSWORD, "new_password": PASSWORD},
            "add_user": {"username": unique(), "password": PASSWORD},
            "change_role": {"role": "admin"},
            "reset_password": {"password": PASSWORD},
            "create_instance": {"display_name": unique()},
            "put_instance_config": {"config": "{}"},
            "prune": {"before": "30d"},
            "set_ssh_target": {"host": "127.0.0.1"},
            "set_allowed_ips": {"allowed_ips": "127.0.0.0/8"},
        }.get(operation_id, {})
