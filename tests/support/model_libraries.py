"""For the fork server: loads the model libraries, and what they build on first use."""

import asyncio

from botplane.adapters.models.client import Client
from botplane.events.signals.models import PROVIDERS

for provider in PROVIDERS.values():
    asyncio.run(Client(provider, "http://127.0.0.1:9").close())
