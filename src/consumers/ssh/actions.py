"""What an operator may ask of a connection: a test, a new one, or a new key."""

import time
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager

from ...adapters.ssh import authorized_keys, keys
from ...core.errors import Failed
from ...events import ssh
from ...events.ssh import Actor
from ...rules.ssh import Reply
from .link import SYSTEM, Link, milliseconds_since

Deliver = Callable[[int], Awaitable[None]]
"""Makes sure that the instance, if it restarts, comes back with the keys that the log has now."""

_COMMAND_SECONDS = 10
_REMOVAL_PAUSE = 300


async def test(link: Link, actor: Actor) -> Reply:
    """On a connection of its own, so that it proves a login and disturbs no tunnel."""
    started = time.monotonic()
    try:
        (await link.dial((await link.repository.setups.of(link.instance.id)).keys)).close()
    except Failed as failure:
        await link.audit_failure(failure, actor, started)
        error = f"SSH connection failed: {failure.message}"
        return Reply(error=error, latency_ms=milliseconds_since(started))
    latency = milliseconds_since(started)
    await link.audit("connection", "SSH connection test succeeded", actor, started)
    try:
        if link.connection is None:
            await link.connect(actor)
    except Failed:
        return Reply(latency_ms=latency)
    return Reply(latency_ms=latency, tunnels=await link.probe_tunnels())


async def reconnect(link: Link, actor: Actor) -> Reply:
    await link.audit("reconnection", "Reconnection requested", actor)
    await link.disconnect("Closed for a reconnection", actor)
    await link.save("reconnecting")
    try:
        await link.connect(actor)
    except Failed as failure:
        return Reply(error=f"SSH connection failed: {failure.message}")
    return Reply()


async def rotate(link: Link, actor: Actor, deliver: Deliver) -> Reply:
    """Every key that may be on the host is in the log, and is offered, until it is off the host.

    So whichever step this ends after, one of them works, and `remove_spare_keys` does the rest.
    """
    if not (link.connection and link.connection.is_open):
        return Reply(connected=False)
    repository, instance, started = link.repository, link.instance, time.monotonic()
    path, new = (
        link.connection.target.authorized_keys_path,
        keys.generate(instance.id, repository.sealer),
    )
    try:
        with _step("remove what an earlier rotation left"):
            await remove_spare_keys(link, deliver)
        setup = await repository.change(
            instance, lambda _: [ssh.KeyAdded(**instance.about, key=new)]
        )
        link.remove_after = 0
        with _step("give the new key to the orchestrator"):
            await deliver(instance.id)
        with _step("append new key to authorized_keys"):
            script = authorized_keys.adding(path, new.public, like=setup.keys[0].public)
            await link.connection.run(script, _COMMAND_SECONDS)
        with _step("connect with the new key"):
            (await link.dial([new])).close()
    except Failed as failure:
        await link.audit("key_rotation", f"Key rotation failed: {failure.message}", actor, started)
        link.wake.set()
        return Reply(error=f"Key rotation failed: {failure.message}")

    activated = ssh.KeyActivated(**instance.about, fingerprint=new.fingerprint)
    await repository.change(instance, lambda _: [activated])
    await link.audit("key_rotation", f"SSH key rotated to {new.fingerprint}", actor, started)
    await link.disconnect("Closed to use the new key", actor)
    try:
        await link.connect(actor)
        await remove_spare_keys(link, deliver)
    except Failed as failure:
        link.wake.set()
        return Reply(
            error=f"The new key is in use, but the old one is not removed yet: {failure.message}"
        )
    return Reply()


async def remove_spare_keys(link: Link, deliver: Deliver) -> None:
    """Take the spare keys off the host, once a login has proved the current key by itself."""
    setup = await link.repository.setups.of(link.instance.id)
    if not (setup.key and setup.spares and link.connection):
        return
    path, spares = link.connection.target.authorized_keys_path, [key.public for key in setup.spares]
    script = authorized_keys.removing(path, spares, keeping=setup.key.public)
    (await link.dial([setup.key])).close()
    await link.connection.run(script, _COMMAND_SECONDS)
    try:
        (await link.dial(setup.spares)).close()
    except Failed as failure:
        if failure.code != "DENIED":
            raise
    else:
        raise Failed(
            "STILL_ACCEPTED", f"the host still accepts it, from somewhere other than {path}"
        )
    dropped = [
        ssh.KeyDropped(**link.instance.about, fingerprint=k.fingerprint) for k in setup.spares
    ]
    await link.repository.change(link.instance, lambda _: dropped)
    await deliver(link.instance.id)


async def remove_spare_keys_if_due(link: Link, deliver: Deliver) -> None:
    """A failure is audited when it is a new one, and tried again only after a while."""
    if time.monotonic() < link.remove_after:
        return
    try:
        await remove_spare_keys(link, deliver)
    except Failed as failure:
        link.remove_after = time.monotonic() + _REMOVAL_PAUSE
        if failure.message != link.removal_failure:
            link.removal_failure = failure.message
            await link.audit(
                "key_rotation", f"A spare key is not removed yet: {failure.message}", SYSTEM
            )


@contextmanager
def _step(doing: str) -> Iterator[None]:
    try:
        yield
    except Failed as failure:
        raise Failed(failure.code, f"failed to {doing}: {failure.message}") from None
