"""Credentials and requests through kubernetes_asyncio. It takes seconds to import this module."""

import os
import re
import time
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from aiohttp import ClientResponse
from kubernetes_asyncio.client import ApiClient, Configuration
from kubernetes_asyncio.config import ConfigException, load_incluster_config, load_kube_config
from kubernetes_asyncio.config.kube_config import KubeConfigLoader

from ....core.errors import Failed
from .labels import Manifest

REFRESH_SECONDS = 60.0


class Client:
    def __init__(self) -> None:
        self._api: Any = None
        self._loader: KubeConfigLoader | None = None
        self._route: tuple[object, ...] = ()
        self._fresh_until = 0.0

    async def prepare(self) -> None:
        """Load or refresh the credentials, if that is due. Not to be called concurrently."""
        if time.monotonic() < self._fresh_until:
            return
        try:
            await self._use(await self._configuration())
        except Exception as error:
            self._loader = None
            raise Failed(
                "kubernetes_credentials", f"Cannot load the Kubernetes credentials: {_why(error)}"
            ) from None
        self._fresh_until = time.monotonic() + REFRESH_SECONDS

    def forget(self) -> None:
        """Have the credentials read anew."""
        self._loader, self._fresh_until = None, 0.0

    async def send(
        self, method: str, path: str, query: dict[str, Any], body: Manifest | None
    ) -> ClientResponse:
        """The response, whatever its status, with its body unread. It has no time-out."""
        response: ClientResponse = await self._api.call_api(
            path,
            method,
            query_params=list(query.items()),
            header_params={"Accept": "application/json, */*"},
            body=body,
            auth_settings=["BearerToken"],
            _preload_content=False,
        )
        return response

    async def close(self) -> None:
        if self._api:
            await self._api.close()

    async def _configuration(self) -> Any:
        configuration = Configuration()
        paths = os.environ.get("KUBECONFIG")
        if self._loader:  # it runs a credential plugin again only when its token is about to expire
            await self._loader.load_and_set(configuration)
        elif not paths and os.environ.get("KUBERNETES_SERVICE_HOST"):
            load_incluster_config(configuration, try_refresh_token=False)
        else:
            paths = paths or "~/.kube/config"
            if not any(Path(path).expanduser().is_file() for path in paths.split(os.pathsep)):
                raise ConfigException(f"there is no file {paths}")
            self._loader = await load_kube_config(
                paths, client_configuration=configuration, persist_config=False
            )
        return configuration

    async def _use(self, configuration: Any) -> None:
        """Connections are kept unless the address or a certificate has changed."""
        configuration.api_key = {key: value.strip() for key, value in configuration.api_key.items()}
        files = configuration.ssl_ca_cert, configuration.cert_file
        route = (configuration.host, *(file and Path(file).read_bytes() for file in files))
        if route == self._route:
            self._api.configuration.api_key = configuration.api_key
            return
        configuration.connection_pool_maxsize = 0  # no limit shared between calls and streams
        host = urlsplit(configuration.host).hostname
        configuration.trust_env = host not in ("localhost", "127.0.0.1", "::1")  # for proxies
        old, self._api, self._route = self._api, ApiClient(configuration), route
        self._api.user_agent = "botplane"
        if old:
            await old.close()


def _why(error: Exception) -> str:
    """A parser's error quotes the file, and the library's quotes whole entries, tokens included."""
    if isinstance(error, ConfigException | OSError):
        return re.sub(r"\{.*\}", "…", str(error), flags=re.DOTALL)
    return f"they are malformed ({type(error).__name__})"
