"""Starts the simulation, and does what an admin would do to set it up."""

import os
import sys
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, suppress
from dataclasses import replace
from functools import partial
from typing import Any
from urllib.parse import quote

import httpx

from ...client import Config
from ...core.errors import Unavailable
from .. import ports
from ..folder import Listening
from ..services import Services
from ..serving import serving
from ..settings import Settings, reveal
from . import bots, isolation, market

SAVER = "steady-saver"
ACCOUNT = "00000000-0000-4000-8000-000000000001"
INSTANCE = "Grid demo"


@asynccontextmanager
async def surroundings(settings: Settings) -> AsyncIterator[Settings]:
    """Serves the simulated market, and yields settings that lead nowhere else."""
    os.environ["no_proxy"] = "*"  # a proxy would be asked even for loopback
    with ports.listen("127.0.0.1", 0, "--demo") as listener:
        url = f"http://127.0.0.1:{listener.getsockname()[1]}"
        async with serving(market.app, listener):
            yield isolation.confined(
                settings, url, (sys.executable, "-m", f"{__package__}.instance")
            )


@asynccontextmanager
async def running(settings: Settings, listening: Listening) -> AsyncIterator[None]:
    ingest_token = reveal(settings.ingest_token)
    config = Config(
        url=listening.url,
        nats_url=f"nats://bot:{quote(ingest_token, safe='')}@{listening.nats_address}",
        api_key="",
        ingest_token=ingest_token,
        submit_token=reveal(settings.auth_token_submit),
        read_token=reveal(settings.auth_token_read),
        send_messages=True,
    )
    admin = _Admin(listening.url, reveal(settings.admin_token))
    cast: list[Callable[[], Awaitable[None]]] = [
        partial(bots.quiet, config),
        partial(bots.trader, config, "BTC", "trend"),
        partial(bots.trader, config, "ETH", "trend", over="nats"),
        partial(bots.trader, config, "SOL", "breakout", version="2.0.1"),
        partial(bots.trader, config, "AVAX", "breakout", version="2.0.1"),
        partial(bots.trader, config, "DOGE", "momentum", over="nats", version="0.3.0"),
        partial(bots.scout, config),
        partial(bots.agent, config, 1),
        partial(bots.agent, config, 2),
        partial(_crasher, admin, config),
        partial(_saver, admin, config),
        partial(_add_instance, admin),
    ]
    services = Services()
    async with admin.http:
        for part in cast:
            services.start("demo", part)
        try:
            yield
        finally:
            await services.stop()


class _Admin:
    def __init__(self, url: str, token: str) -> None:
        headers = {b"X-Admin-Token": token.encode()}
        self.http = httpx.AsyncClient(
            base_url=f"{url}/api/v1", headers=headers, timeout=30, trust_env=False, verify=False
        )

    async def __call__(self, method: str, path: str, **body: Any) -> Any:
        try:
            response = await self.http.request(method, path, json=body or None)
        except httpx.TransportError as error:
            raise Unavailable(repr(error)) from None
        if response.status_code == 503:
            raise Unavailable(response.text)
        return response.raise_for_status().content and response.json()


async def _crasher(admin: _Admin, config: Config) -> None:
    """If it crashed anew at each start, restarting the demo twice would make a crash loop."""
    status = None
    with suppress(httpx.HTTPStatusError):  # it is not known yet
        status = (await admin("GET", f"bots/{bots.CRASHER}"))["status"]
    await bots.crasher(config, down=status == "CRASHED")


async def _saver(admin: _Admin, config: Config) -> None:
    """What an admin has changed since the last start stays, but a key cannot be read back."""
    path = f"bots/{SAVER}"
    await admin("PUT", path, name="Steady saver")
    if not (await admin("GET", f"{path}/subscriptions"))["items"]:
        await admin(
            "PUT",
            f"broker-accounts/{ACCOUNT}",
            account_number="DEMO-0001",
            user_email="demo@example.com",
            broker="simulated",
            access_token="not-a-real-token",
        )
        tickers = {"BTC": {"quantity": 0.001}, "ETH": {"quantity": 0.02}}
        await admin("PUT", f"{path}/subscriptions/{ACCOUNT}", active=True, tickers=tickers)
    for key in (await admin("GET", f"{path}/keys"))["items"]:
        await admin("DELETE", f"{path}/keys/{key['id']}")
    key = await admin("POST", f"{path}/keys")
    await bots.saver(replace(config, api_key=key["api_key"]), SAVER)


async def _add_instance(admin: _Admin) -> None:
    if not await admin("GET", "instances"):
        await admin("POST", "instances", display_name=INSTANCE)
