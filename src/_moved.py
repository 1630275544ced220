"""Keeps the names of earlier releases importable. Nothing else in botplane may use an old name.

An old module is a view of the new one: reading an attribute, or setting it, reaches the new place.
"""

import importlib
import sys
from collections.abc import Sequence
from importlib.machinery import ModuleSpec, PathFinder
from types import ModuleType
from typing import Any

# By the module as it was released, without the leading `botplane.`:
#   "*"             the module that now holds its names, unless they have stayed
#   "Name"          a new name there, or `module:name` if it has gone elsewhere
#   "Class.member"  a new member, or `module:Class` for a component that the plane now looks up
MOVED: dict[str, dict[str, str]] = {
    "adapters.errors": {"*": "core.errors"},
    "adapters.instances.absent": {"Absent": "NoOrchestrator"},
    "adapters.instances.kubernetes.drift": {"mended": "corrected"},
    "adapters.instances.kubernetes.failures": {
        "one_line": "safe_line",
        "MAX_MESSAGE": "core.scrubbing:MAX_LINE",
        "_without_secrets": "safe_line",
    },
    "adapters.instances.local.nanny": {
        "*": "adapters.instances.local.reaper",
        "Family": "ProcessTree",
    },
    "adapters.instances.local.supervisor": {"Supervisor.wish": "desired"},
    "adapters.instances.local.survivors": {
        "*": "adapters.instances.local.orphans",
        "end_survivors": "kill_orphans",
    },
    "adapters.instances.orchestrator": {"Wish": "DesiredState"},
    "adapters.models.rules": {"*": "adapters.models.baseline_model"},
    "adapters.models.scrubbing": {"*": "core.scrubbing"},
    "client.bot": {"FAREWELL_SECONDS": "FLUSH_SECONDS"},
    "client.commands": {"Errand": "AcceptedCommand"},
    "client.decisions": {"Follower.news": "changed"},
    "client.outbox": {"_Parcel": "_Item"},
    "client.retrying": {"Trouble": "Retrier"},
    "commands": {"*": "rules"},
    "commands.access": {"*": "rules.access"},
    "commands.accounts": {"*": "rules.accounts", "Saveable": "StateOwner"},
    "commands.alerts": {
        "*": "rules.incidents.alerts",
        "News": "Unsent",
        "hopeless": "reason_to_give_up",
    },
    "commands.errors": {"*": "core.errors"},
    "commands.fleet": {
        "*": "rules.fleet.bots",
        "observe": "rules.fleet.heartbeats:observe",
        "mark_stale": "rules.fleet.heartbeats:mark_stale",
        "preserve": "rules.fleet.heartbeats:preserve",
        "_require": "require",
        "new_key": "events.fleet:new_key",
        "KEY_PREFIX": "events.fleet:KEY_PREFIX",
    },
    "commands.incidents": {
        "*": "rules.incidents.incidents",
        "Matter": "IncidentKey",
        "Trouble": "Firing",
        "Over": "Resolved",
    },
    "commands.instances": {
        "*": "rules.instances.instances",
        "enrol": "register_bot",
        "dismiss": "delete_bot",
    },
    "commands.remote": {
        "*": "rules.commands.commands",
        "Addressee": "Recipient",
        "draft": "http.routes.commands.commands:draft",
    },
    "commands.runner": {"*": "core.log.runner", "Commands": "RuleRunner"},
    "commands.signals": {"*": "rules.signals"},
    "commands.signals.calls": {"*": "adapters.models.call"},
    "commands.signals.configs": {"*": "rules.signals.configs"},
    "commands.signals.pipeline": {"*": "rules.signals.pipeline", "Objection": "Rejection"},
    "commands.ssh": {
        "*": "rules.ssh",
        "SshDesk": "projections.ssh.repository:SshRepository",
        "SshDesk.commands": "runner",
    },
    "consumers.incidents.messenger": {
        "*": "consumers.incidents.sender",
        "Messenger": "AlertSender",
        "Messenger.commands": "runner",
        "Messenger.dockets": "incidents",
        "Messenger.roster": "bots",
    },
    "consumers.incidents.sentinel": {
        "*": "consumers.incidents.detector",
        "Sentinel": "IncidentDetector",
        "Sentinel.commands": "runner",
        "Sentinel.dockets": "incidents",
    },
    "consumers.lease": {"*": "core.log.leases"},
    "consumers.projector": {"*": "core.projecting.projector"},
    "consumers.reactor": {"*": "core.log.reactor", "Later": "RetryLater"},
    "consumers.reconciler": {
        "*": "consumers.instances.reconciler",
        "_Worker": "_Loop",
        "Reconciler.commands": "runner",
        "Reconciler.roster": "bots",
        "Reconciler.registry": "instances",
    },
    "consumers.replay": {"*": "core.projecting.replay"},
    "consumers.signals.pipeline": {"Pipeline.commands": "runner"},
    "consumers.ssh.actions": {
        "tidy": "remove_spare_keys",
        "tidy_now_and_then": "remove_spare_keys_if_due",
    },
    "consumers.ssh.link": {
        "Dispossessed": "ClaimLost",
        "Upkeep": "LinkSettings",
        "Link.desk": "repository",
        "Link.tidy_after": "remove_after",
        "Link.tidy_failure": "removal_failure",
    },
    "consumers.ssh.owner": {
        "*": "consumers.ssh.manager",
        "Owner": "LinkManager",
        "LEASE_SECONDS": "core.log.leases:LEASE_SECONDS",
    },
    "consumers.vigil": {"*": "consumers.fleet.listening", "Vigil": "ListeningMonitor"},
    "consumers.watchdog": {
        "*": "consumers.fleet.watchdog",
        "Decision": "rules.fleet.heartbeats:observe",
        "Watchdog.vigil": "listening",
    },
    "events.base": {"*": "core.log.events"},
    "events.catalog": {"*": "runtime.domains"},
    "events.connection": {"*": "core.log.connection", "BrokerRefused": "NatsRefused"},
    "events.declaring": {
        "*": "core.log.declaring",
        "NO_SUCH_STREAM": "core.log.connection:NO_SUCH_STREAM",
    },
    "events.errors": {"*": "core.errors", "Overtaken": "WriteConflict"},
    "events.exact": {"*": "core.log.exact"},
    "events.frames": {"*": "core.log.frames"},
    "events.incidents": {"DOCKET": "INCIDENTS_SUBJECT"},
    "events.inputs": {"*": "core.log.inputs", "_mend": "_repairs"},
    "events.log": {
        "*": "core.log.log",
        "NO_SUCH_MESSAGE": "core.log.connection:NO_SUCH_MESSAGE",
        "Log.patiently": "retrying",
    },
    "events.quantities": {"*": "core.quantities"},
    "events.reader": {"*": "core.log.reader"},
    "events.remote": {"*": "events.commands"},
    "events.sealing": {"*": "core.log.sealing"},
    "events.shelf": {
        "*": "core.log.shared",
        "Shelved": "SharedValue",
        "SHELF": "SHARED",
        "Shelf": "SharedValues",
        "shelf_subject": "shared_subject",
        "Bookmark": "SavedPosition",
    },
    "events.snapshots": {
        "*": "core.log.snapshots",
        "_Letter": "_Received",
        "_mailbox": "_inbox",
        "_reply": "read_reply",
    },
    "events.waiting": {"*": "core.waiting"},
    "http.aside": {"*": "http.offloading", "aside_if_large": "in_thread_if_large"},
    "http.credentials": {"Gate": "Authenticator", "Gate.roster": "bots", "Gate.directory": "users"},
    "http.errors": {"NoRoom": "TooManyStreams"},
    "http.plane": {
        "SignalDesk": "http.routes.signals.context:SignalsContext",
        "JobDesk": "http.routes.jobs.context:JobsContext",
        "RemoteDesk": "http.routes.commands.context:CommandsContext",
        "InstanceDesk": "http.routes.instances.context:InstancesContext",
        "Replays": "core.projecting.replay:Replays",
        "JobDesk.board": "publisher",
        "JobDesk.tally": "counters",
        "RemoteDesk.mailboxes": "pending",
        "Plane.commands": "runner",
        "Plane.gate": "auth",
        "Plane.decide": "record",
        "Plane.roster": "projections.fleet.registry:BotRegistry",
        "Plane.remote": "http.routes.commands.context:CommandsContext",
        "Plane.dockets": "projections.incidents.registry:IncidentRegistry",
        "Plane.ledger": "projections.accounts.registry:AccountRegistry",
        "Plane.signals": "http.routes.signals.context:SignalsContext",
        "Plane.jobs": "http.routes.jobs.context:JobsContext",
        "Plane.instances": "http.routes.instances.context:InstancesContext",
        "Plane.ssh": "projections.ssh.repository:SshRepository",
        "Plane.logins": "http.logins:Logins",
        "Plane.stale_after": "http.routes.fleet.context:FleetContext.stale_after",
        "Plane.stale_before": "http.routes.fleet.context:FleetContext.stale_before",
    },
    "http.quotas": {
        "Tally": "SharedCounters",
        "Seat": "StreamPermit",
        "SEAT_SECONDS": "PERMIT_SECONDS",
    },
    "http.routes": {"MODULES": "runtime.domains:ROUTES"},
    "http.routes.accounts": {"*": "http.routes.accounts.accounts"},
    "http.routes.bot_data": {"*": "http.routes.accounts.bot_data"},
    "http.routes.dashboard": {"*": "http.system.dashboard"},
    "http.routes.documents": {"*": "http.system.documents"},
    "http.routes.fleet": {"*": "http.routes.fleet.bots"},
    "http.routes.health": {"*": "http.system.health"},
    "http.routes.instances.instances": {"WISH": "CHANGE_FAILURES", "_wish": "_request"},
    "http.routes.log": {"*": "http.system.log"},
    "http.routes.remote": {
        "*": "http.routes.commands.commands",
        "_addressee": "_recipient",
        "_acts_as": "http.routes.commands.acks:acts_as",
        "_whereabouts": "_instance_of",
        "_only_claimant": "_only_bot_reporting",
        "_rings": "_arrives",
    },
    "http.routes.reports": {"*": "http.routes.jobs.reports"},
    "http.routes.sessions": {"*": "http.routes.access.sessions"},
    "http.routes.status": {"*": "http.routes.jobs.status"},
    "http.routes.users": {"*": "http.routes.access.users"},
    "http.sockets": {"Hangup": "CloseSocket"},
    "http.streams": {
        "require_room": "require_capacity",
        "occupying": "counted_as_open",
        "until_turned_away": "until_unauthorized",
        "READMIT": "REAUTHORIZE",
    },
    "projections.access": {
        "*": "projections.access.state",
        "Directory": "projections.access.registry:UserRegistry",
        "_changed": "projections.access.registry:_changed",
        "MAX_SESSIONS": "projections.access.registry:MAX_SESSIONS",
        "Directory.users": "current",
    },
    "projections.accounts.ledger": {
        "*": "projections.accounts.state",
        "Ledger": "projections.accounts.registry:AccountRegistry",
        "Holding": "SubscribedAccount",
        "Ledger.holdings": "subscribed",
    },
    "projections.accounts.states": {"*": "projections.accounts.tables"},
    "projections.base": {"*": "core.projecting.projection"},
    "projections.catalog": {"*": "runtime.domains"},
    "projections.comparison": {"*": "core.projecting.comparison"},
    "projections.database": {"*": "core.projecting.database"},
    "projections.filters": {"*": "core.projecting.filters"},
    "projections.fleet.queries": {
        "claimants": "bots_reporting",
        "longest_silent": "projections.fleet.sightings:latest_samples",
        "Sort": "projections.fleet.answers:Sort",
        "_word": "projections.fleet.columns:_word",
        "_first": "projections.fleet.columns:_first",
        "_one_of": "projections.fleet.columns:_one_of",
        "_folded": "projections.fleet.columns:_folded",
        "_contains": "projections.fleet.columns:_contains",
        "_heard": "heard",
        "_joined": "joined",
        "_as_sightings": "projections.fleet.sightings:sighting_in",
    },
    "projections.fleet.roster": {
        "*": "projections.fleet.state",
        "Roster": "projections.fleet.registry:BotRegistry",
    },
    "projections.history": {"*": "core.projecting.history"},
    "projections.incidents.docket": {
        "*": "projections.incidents.state",
        "Case": "IncidentState",
        "Docket": "OpenIncidents",
        "Dockets": "projections.incidents.registry:IncidentRegistry",
    },
    "projections.instances.pairing": {
        "*": "projections.instances.registry",
        "Paired": "projections.instances.state:BotAndInstances",
        "Pairing": "InstanceBots",
    },
    "projections.instances.registry": {
        "Registry": "InstanceRegistry",
        "_wished": "projections.instances.state:_requested",
        "DEFAULTS": "projections.instances.state:DEFAULTS",
        "Instance": "projections.instances.state:Instance",
        "Instances": "projections.instances.state:Instances",
        "evolve": "projections.instances.state:evolve",
        "_changed": "projections.instances.state:_changed",
        "Registry.instances": "current",
    },
    "projections.instances.tables": {"note_wishes": "note_requests"},
    "projections.jobs.board": {"*": "projections.jobs.publisher", "Board": "SnapshotPublisher"},
    "projections.jobs.queries": {"standings": "work_statuses"},
    "projections.jobs.snapshot": {
        "Standing": "WorkStatus",
        "deal": "assign_slots",
        "_seat": "_running_by_slot",
    },
    "projections.journal": {"*": "core.projecting.journal"},
    "projections.memory": {
        "*": "core.projecting.memory",
        "Lookout": "ChangeWaiter",
        "Lookout.news": "wait",
    },
    "projections.progress": {"*": "core.projecting.progress"},
    "projections.remote": {"*": "projections.commands"},
    "projections.remote.mailboxes": {
        "*": "projections.commands.pending",
        "Mailboxes": "PendingCommands",
        "Mailboxes.bell": "arrival",
    },
    "projections.remote.state": {"*": "projections.commands.state"},
    "projections.remote.tables": {"*": "projections.commands.tables", "file": "record"},
    "projections.signals.configs": {"ModelState": "projections.signals.state:ModelState"},
    "projections.signals.feed": {"Feed": "DecisionFeed", "Follower": "Subscriber"},
    "projections.signals.letters": {
        "*": "projections.signals.dead_letters",
        "OpenLetters": "OpenDeadLetters",
        "LONGEST_LULL": "LONGEST_GAP",
    },
    "projections.ssh.setups": {"Setup": "projections.ssh.state:Setup"},
    "projections.store": {"*": "core.projecting.store"},
    "projections.tail": {"*": "core.projecting.tail"},
    "projections.views": {"*": "core.projecting.views"},
    "projections.writer": {"*": "core.projecting.writer"},
    "runtime.backup.archive": {"Witness": "runtime.keys:SealedSample"},
    "runtime.backup.key": {
        "*": "runtime.keys",
        "witness": "sealed_sample",
        "check": "require_key_of_backup",
    },
    "runtime.cli.backups": {"_run": "runtime.cli.running:run_to_end"},
    "runtime.backup.places": {"*": "runtime.backup.locations", "Place": "LogLocation"},
    "runtime.broker": {"*": "runtime.nats_options"},
    "runtime.cli.remote": {"*": "runtime.cli.server"},
    "runtime.duties": {
        "*": "runtime.wiring",
        "follow_log": "build",
        "Worker": "runtime.domain:Process",
    },
    "runtime.embedded.room": {"*": "runtime.embedded.disk", "Room": "DiskMonitor"},
    "runtime.keys": {"require_fit": "require_key_of_log"},
    "runtime.wiring": {
        "Role": "runtime.domain:Role",
        "_gate": "runtime.domains.access:build",
        "_lens_scopes": "runtime.domains.access:_lens_scopes",
        "_add_first_user": "runtime.domains.access:_add_first_user",
        "_signal_desk": "runtime.domains.signals:serve",
        "_job_desk": "runtime.domains.jobs:serve",
        "_instance_desk": "runtime.domains.instances:build",
        "_Closable": "runtime.domain:Closable",
        "_close": "close",
    },
}

_PREFIX = "botplane."
_PARENTS = {name.rpartition(".")[0] for name in MOVED}

_patched: dict[tuple[str, str], Any] = {}
"""What a place held before it was set through its old name."""


def _module(name: str) -> ModuleType:
    return importlib.import_module(_PREFIX + name)


def _short(module: ModuleType) -> str:
    return module.__name__.partition(".")[2]


def _new_place(module: str, name: str) -> tuple[str, str]:
    moved = MOVED.get(module, {})
    elsewhere, _, name = moved.get(name, name).rpartition(":")
    return elsewhere or moved.get("*", module), name


def _forwarded(module: ModuleType, name: str) -> tuple[str, str] | None:
    place = _new_place(_short(module), name)
    return None if name.startswith("__") or place == (_short(module), name) else place


class _OldModule(ModuleType):
    def __getattr__(self, name: str) -> Any:
        if (submodule := f"{_short(self)}.{name}".lstrip(".")) in MOVED:
            return _module(submodule)
        if name == "__all__" and _short(self) in MOVED:
            return [each for each in dir(self) if not each.startswith("_")]
        if (place := _forwarded(self, name)) and hasattr(home := _module(place[0]), place[1]):
            return getattr(home, place[1])
        raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")

    def __setattr__(self, name: str, value: Any) -> None:
        is_submodule = getattr(value, "__name__", "") == f"{self.__name__}.{name}"
        if not (is_submodule or name in vars(self)) and (place := _forwarded(self, name)):
            if hasattr(home := _module(place[0]), place[1]):
                _patched.setdefault(place, getattr(home, place[1]))
            setattr(home, place[1], value)
        else:
            super().__setattr__(name, value)

    def __delattr__(self, name: str) -> None:
        """Mocks undo themselves in this way, since the name was not the module's own."""
        if name in vars(self) or not (place := _forwarded(self, name)):
            super().__delattr__(name)
        elif place in _patched:
            setattr(_module(place[0]), place[1], _patched.pop(place))
        else:
            delattr(_module(place[0]), place[1])

    def __dir__(self) -> list[str]:
        moved = MOVED.get(_short(self), {})
        names = {*vars(self), *(vars(_module(moved["*"])) if "*" in moved else ())}
        return sorted(names | {name for name in moved if name.isidentifier()})


class _OldMember:
    def __init__(self, new: str) -> None:
        self._module, _, self._name = new.rpartition(":")

    def __get__(self, instance: Any, owner: type) -> Any:
        if instance is None:
            return self if self._module else getattr(owner, self._name, self)
        if not self._module:
            return getattr(instance, self._name)
        kind, _, member = self._name.partition(".")
        component = instance[getattr(_module(self._module), kind)]
        return getattr(component, member) if member else component

    def __set__(self, instance: Any, value: Any) -> None:
        setattr(instance, self._name, value)


class _Importer:
    """Makes the modules that are gone, and adds the old names to those that are not."""

    def __init__(self) -> None:
        self._members: dict[str, list[tuple[str, str, str]]] = {}
        for old, moved in MOVED.items():
            for name, new in moved.items():
                if "." in name:
                    kind, member = name.split(".")
                    module, kind = _new_place(old, kind)
                    self._members.setdefault(module, []).append((kind, member, new))

    def find_spec(
        self, fullname: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        name = fullname.removeprefix(_PREFIX)
        if name == fullname or not (name in MOVED or name in _PARENTS or name in self._members):
            return None
        spec = PathFinder.find_spec(fullname, path)
        if spec is None or spec.loader is None:  # the latter is a folder of leftover bytecode
            return ModuleSpec(fullname, self, is_package=name in _PARENTS)  # type: ignore[arg-type]
        load = spec.loader.exec_module

        def load_with_old_names(module: ModuleType) -> None:
            load(module)
            self.exec_module(module)

        spec.loader.exec_module = load_with_old_names  # type: ignore[method-assign]
        return spec

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        name = _short(module)
        for kind, member, new in self._members.get(name, ()):
            setattr(getattr(module, kind), member, _OldMember(new))
        if name in MOVED or name in _PARENTS:
            module.__class__ = _OldModule


def install() -> None:
    if not any(isinstance(finder, _Importer) for finder in sys.meta_path):
        sys.meta_path.insert(0, importer := _Importer())
        importer.exec_module(sys.modules[__package__])
