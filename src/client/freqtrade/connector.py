"""Joins freqtrade's API to a bot of the client's."""

import asyncio
from concurrent.futures import Future
from contextlib import suppress
from typing import Any

import aiohttp

from ..bot import AsyncBot
from ..commands import Command, CommandFailed
from ..retrying import logger
from .api import Api
from .handlers import Handlers
from .monitor import Monitor, Patience
from .settings import Access


class ConnectedBot(AsyncBot):
    """Its runs and its end are freqtrade's, and not those of this process."""

    def __init__(self, bot_id: str | None, **options: Any) -> None:
        super().__init__(bot_id, **options)
        if not self._config.url:
            raise ValueError("BOTPLANE_URL is not set, and commands need it")
        self._heartbeats.names_run = False
        self._commands.patience = None  # or a START could overtake a FLATTEN

    def _leave(self, error: BaseException | None) -> Future[None]:
        ended = self._messages.own("Its connector has ended, so this is the last that is known")
        self._last = {"message": self._heartbeats.current.message or ended}
        return super()._leave(None)


class Connector:
    def __init__(self, bot: ConnectedBot, access: Access, patience: Patience) -> None:
        self._bot, self._access, self._patience = bot, access, patience

    async def run(self) -> None:
        """Until the bot's `stop`."""
        bot = self._bot
        async with aiohttp.ClientSession() as session:
            api = Api(self._access, session)
            monitor = Monitor(api, self._patience, self._report)
            self._handlers = Handlers(api, monitor, self._patience)
            for command_type in self._handlers.types:
                bot.on(command_type)(self._handle)

            await monitor.look()
            if not monitor.status:
                logger.warning("%s: %s", bot.id, monitor.error)
            # A guess would end the incident that the connector before this one has raised.
            while not monitor.status and await bot.sleep(self._patience.between_looks):
                await monitor.look()
            if not monitor.status:
                return
            async with bot:
                watching = asyncio.create_task(self._watch(monitor))
                watching.add_done_callback(lambda _: bot.stop())
                while await bot.sleep(60):
                    pass
                with suppress(TimeoutError):  # its last look
                    await asyncio.wait_for(watching, 1)
            async with self._handlers.busy:  # an interrupted FLATTEN stops what it started
                pass

    async def _watch(self, monitor: Monitor) -> None:
        while self._bot.running:
            await self._bot.sleep(self._patience.between_looks)
            await monitor.look()

    def _report(self, heartbeat: dict[str, Any]) -> None:
        self._bot.update(**heartbeat)
        said = filter(None, (heartbeat["status"], heartbeat["message"]))
        logger.info("%s: %s", self._bot.id, ": ".join(said))

    async def _handle(self, command: Command) -> str:
        try:
            result = await self._handlers.handle(command)
        except CommandFailed as failure:
            logger.error("%s: %s failed: %s", self._bot.id, command.type, failure)
            raise
        logger.info("%s: %s: %s", self._bot.id, command.type, result)
        return result
