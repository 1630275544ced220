"""Keeps the simulated and the real apart, in both directions."""

from ..errors import CannotRun
from ..folder import TOKENS, DataFolder
from ..settings import Settings

STALE_AFTER_SECONDS = 25

# Any other setting might be meant for the real server: where its alerts go, which program its
# instances run. So might one that is added later.
_OBEYED = {
    *TOKENS,
    "data_dir",
    "demo",
    "host",
    "port",
    "nats_port",
    "secret_key",
    "sync_interval",
    "internal_networks",
    "trusted_proxies",
    "log_level",
    "log_format",
    "stale_after_seconds",
    "stop_grace_seconds",
}


def check(folder: DataFolder, settings: Settings) -> None:
    """A folder is for simulated data or for real data, from its first start on."""
    if not settings.demo:
        if folder.is_demo:
            raise CannotRun(f"{folder.path} holds a demo: add --demo, or choose another --data-dir")
        return
    for name in ("nats_url", "database_url"):
        if getattr(settings, name):
            raise CannotRun(
                f"The demo writes simulated data, so it uses no outside server: "
                f"unset {Settings.variable(name)}, or leave out --demo"
            )
    if not folder.is_demo:
        if folder.is_used or folder.path == DataFolder.usual().path:
            raise CannotRun(
                f"{folder.path} is for real data, so the demo will not use it: "
                "choose another --data-dir, or leave out --demo"
            )
        folder.mark_as_demo()


def confined(given: Settings, simulator_url: str, instance_command: tuple[str, ...]) -> Settings:
    """Settings under which nothing leaves this machine."""
    defaults = Settings.model_construct()
    changes = {name: value for name, value in defaults if name not in _OBEYED}
    changes |= {name: simulator_url for name in changes if name.endswith("_base_url")}
    changes |= {"baseline_model": True, "local_command": instance_command}
    changes |= {"feature_profile": "crypto_perps_v1"}
    if "stale_after_seconds" not in given.model_fields_set:
        changes["stale_after_seconds"] = STALE_AFTER_SECONDS
    return given.model_copy(update=changes)
