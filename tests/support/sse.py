"""Reads server-sent events."""

import json
from contextlib import contextmanager


@contextmanager
def listen(client, path, headers=None, **query):
    """Yields an iterator of frames, each a dict of its fields. A comment's field is ''."""
    with client.stream("GET", path, params=query or None, headers=headers) as response:
        assert response.status_code == 200, response.read()
        assert response.headers["content-type"].startswith("text/event-stream")
        yield frames(response)


def frames(response):
    rest = ""
    for text in response.iter_text():
        *blocks, rest = (rest + text).split("\n\n")
        for block in blocks:
            yield dict(line.split(": ", 1) for line in block.split("\n"))


def take(stream, count):
    """The next `count` frames that have data, as (id, data)."""
    with_data = (frame for frame in stream if "data" in frame)
    return [(f.get("id"), json.loads(f["data"])) for f in (next(with_data) for _ in range(count))]
