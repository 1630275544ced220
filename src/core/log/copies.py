"""How a stream that is being rewritten looks to other processes: see `repairing.rewrite`."""

from .connection import Connection, Json
from .events import Stream

CLOSED = "botplane.closed."
"""With its name, the only subject of a stream that is being rewritten."""
COPIES = "botplane.copies."
"""With its name and one more token, the subject of a whole copy that stands in for it."""


def is_being_rewritten(config: Json) -> bool:
    return "mirror" in config or config.get("subjects") == [CLOSED + config["name"]]


async def refill(connection: Connection, stream: Stream) -> bool:
    """If a rewrite has deleted the stream, have NATS fill it again from the copy."""
    found = await connection.api("STREAM.NAMES", subject=f"{COPIES}{stream.name}.*")
    for copy in (found["streams"] or [])[:1]:
        config = (await connection.api(f"STREAM.INFO.{copy}"))["config"]
        config |= {"name": stream.name, "subjects": [], "mirror": {"name": copy}}
        await connection.api(f"STREAM.CREATE.{stream.name}", **config)
        return True
    return False
