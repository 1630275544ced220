"""An agent that works through an order's jobs, and reports every step over NATS.

eval "$(botplane credentials --env)"
python examples/job_agent.py [SECONDS_PER_JOB]
"""

import sys
import time

from botplane.client import Bot

STEPS = [("backend", "Add the endpoint"), ("backend", "Write its tests"), ("qa", "Try it by hand")]
seconds_per_job = float(sys.argv[1]) if sys.argv[1:] else 3

with Bot("job-agent", over="nats") as bot:
    order = bot.order("Ship it", chat_id=123)
    jobs = {title: order.job(title, role=role) for role, title in STEPS}
    for title, job in jobs.items():
        print(title, flush=True)
        job.update(state="running", live_phase="working")
        time.sleep(seconds_per_job)
        job.update(state="done", live_phase=None)
    order.update(status="done")
