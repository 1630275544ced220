"""The heartbeats projection as the eventsourcing package has one written: a commit per event."""

import json
import time
from typing import Any
from urllib.parse import urlsplit

from eventsourcing.application import Application
from eventsourcing.domain import Aggregate, event
from eventsourcing.persistence import Tracking
from eventsourcing.postgres import PostgresTrackingRecorder
from eventsourcing.projection import Projection, ProjectionRunner

from tests.support.backends import sql

from .filling import heartbeat

_UPSERT = (
    "INSERT INTO rival_latest VALUES (%s, %s, %s) ON CONFLICT (bot_id) "
    "DO UPDATE SET last_seen = excluded.last_seen, heartbeat = excluded.heartbeat"
)


class Bot(Aggregate):
    @event("Beat")
    def beat(self, heartbeat: dict[str, Any]) -> None:
        pass


class Fleet(Application):
    pass


class Latest(PostgresTrackingRecorder):
    def keep(self, beat: Any, tracking: Tracking) -> None:
        with self.datastore.transaction(commit=True) as cursor:
            self._insert_tracking(cursor, tracking)
            values = (beat.heartbeat["bot_id"], beat.timestamp, json.dumps(beat.heartbeat))
            cursor.execute(_UPSERT, values, prepare=True)


class Heartbeats(Projection[Latest]):
    def process_event(self, domain_event: Any, tracking: Tracking) -> None:
        if isinstance(domain_event, Bot.Beat):
            self.view.keep(domain_event, tracking)


class Rival:
    def __init__(self, database_url: str, events: int) -> None:
        url = urlsplit(database_url)
        self._database_url, self._events = database_url, events
        self._env = {
            "PERSISTENCE_MODULE": "eventsourcing.postgres",
            "POSTGRES_DBNAME": url.path[1:],
            "POSTGRES_HOST": url.hostname,
            "POSTGRES_PORT": str(url.port),
            "POSTGRES_USER": url.username,
            "POSTGRES_PASSWORD": url.password,
        }
        columns = "bot_id text PRIMARY KEY, last_seen timestamptz, heartbeat json"
        sql(database_url, f"CREATE TABLE rival_latest ({columns})")
        bot, fleet = Bot(), Fleet(self._env)
        for number in range(events):
            bot.beat(json.loads(heartbeat(number % 100)))
        self._end = fleet.save(bot)[-1].notification.id
        fleet.close()

    def rebuild(self) -> float:
        """Events a second."""
        sql(self._database_url, "DROP TABLE IF EXISTS heartbeats_tracking")
        runner = ProjectionRunner(
            application_class=Fleet, projection_class=Heartbeats, view_class=Latest, env=self._env
        )
        started = time.perf_counter()
        with runner:
            while runner.view.max_tracking_id(Fleet.name) != self._end:
                time.sleep(0.02)  # its own wait backs off, and would overshoot
            return self._events / (time.perf_counter() - started)
