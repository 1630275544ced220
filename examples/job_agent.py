"""An agent that works through an order's jobs, and reports every step over NATS.

eval "$(botplane credentials --env)"
python examples/job_agent.py [SECONDS_PER_JOB]
"""

import asyncio
import json
import os
import sys
import time
import uuid

import nats

CHAT_ID = 123
STEPS = [("backend", "Add the endpoint"), ("backend", "Write its tests"), ("qa", "Try it by hand")]


async def main(seconds_per_job: float) -> None:
    async with await nats.connect(os.environ["BOT_NATS_URL"]) as client:
        stream = client.jetstream()

        async def report(kind: str, whole: dict[str, object], **changes: object) -> None:
            # With a time of its own, a report that arrives late cannot undo a newer one.
            whole.update(changes, updated_at=time.time())
            await stream.publish(
                f"botplane.{kind}.{whole[f'{kind}_id']}", json.dumps(whole).encode()
            )
            print(kind, changes, whole["title"], flush=True)

        order: dict[str, object] = {
            "order_id": str(uuid.uuid4()),
            "chat_id": CHAT_ID,
            "title": "Ship it",
        }
        await report("order", order, status="active")

        shared = {"chat_id": CHAT_ID, "parent_job_id": order["order_id"]}
        jobs = [
            shared | {"job_id": str(uuid.uuid4()), "role": role, "title": title}
            for role, title in STEPS
        ]
        for job in jobs:
            await report("job", job, state="queued")
        for job in jobs:
            await report("job", job, state="running", live_phase="working")
            await asyncio.sleep(seconds_per_job)
            await report("job", job, state="done", live_phase=None)
        await report("order", order, status="done")


if __name__ == "__main__":
    asyncio.run(main(float(sys.argv[1]) if sys.argv[1:] else 3))
