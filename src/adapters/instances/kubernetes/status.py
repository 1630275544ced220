"""How an instance stands, judged from its Deployment and its pods."""

from datetime import datetime, timedelta

from ....events.instances import Pod
from ..orchestrator import DesiredState, Observed
from .labels import Manifest, terminating
from .manifests import CONTAINER, REVISION

CLAIM_PATIENCE = timedelta(seconds=90)
"""A new pod is unschedulable until its volumes have been provisioned."""

_PULLING = {"ErrImagePull", "ImagePullBackOff", "ErrImageNeverPull", "InvalidImageName"}
_CREATING = {"CreateContainerConfigError", "CreateContainerError", "RunContainerError"}


def judge(
    desired: DesiredState, deployment: Manifest | None, pods: list[Manifest], now: datetime
) -> Observed:
    pods = [pod for pod in pods if not finished(pod)]
    if not desired.running:
        busy = pods or (deployment and deployment["spec"].get("replicas"))
        return Observed("stopping" if busy else "stopped")
    if deployment is None:
        return Observed("starting")
    current = [pod for pod in pods if _revision(pod) == desired.revision and not terminating(pod)]
    if ready := next((pod for pod in current if _condition(pod, "Ready", "True")), None):
        return Observed("running", pod=_reachable(ready))
    causes = [*(_pod_trouble(pod, now) for pod in current), _rollout_trouble(desired, deployment)]
    cause = next(filter(None, causes), None)
    return Observed("error" if cause else "starting", cause)


def is_finishing(desired: DesiredState, pod: Manifest, started_by: datetime) -> bool:
    """Whether the pod has to go, and still runs the process that it ran then."""
    if terminating(pod) or finished(pod):
        return False
    if desired.running and _revision(pod) == desired.revision:
        return False
    container = container_status(pod)
    if not (started := container.get("state", {}).get("running", {}).get("startedAt")):
        return False
    # The time is cut to whole seconds. In doubt, a container that was restarted is a later one.
    doubt = timedelta(seconds=1 if container.get("restartCount") else 0)
    return datetime.fromisoformat(started) + doubt <= started_by


def _reachable(pod: Manifest) -> Pod | None:
    if not (address := pod["status"].get("podIP")):
        return None
    restarts = container_status(pod).get("restartCount", 0)
    return Pod(id=f"{pod['metadata']['uid']}/{restarts}", address=address)


def finished(pod: Manifest) -> bool:
    """Such as an evicted pod, which stays listed."""
    return pod.get("status", {}).get("phase") in ("Failed", "Succeeded")


def container_status(pod: Manifest) -> Manifest:
    statuses = pod.get("status", {}).get("containerStatuses") or []
    return next((status for status in statuses if status["name"] == CONTAINER), {})


def _pod_trouble(pod: Manifest, now: datetime) -> str | None:
    status = pod.get("status", {})
    for container in status.get("initContainerStatuses", []) + status.get("containerStatuses", []):
        if cause := _container_trouble(container):
            return cause
    unscheduled = _condition(pod, "PodScheduled", "False")
    if unscheduled.get("reason") != "Unschedulable":
        return None
    age = now - datetime.fromisoformat(pod["metadata"]["creationTimestamp"])
    if "persistentvolumeclaim" in unscheduled.get("message", "").lower() and age < CLAIM_PATIENCE:
        return None
    return f"The pod cannot be scheduled {_said(unscheduled)}"


def _container_trouble(container: Manifest) -> str | None:
    state = container.get("state", {})
    waiting, ended = state.get("waiting", {}), state.get("terminated")
    if waiting.get("reason") in _PULLING:
        # Not the kubelet's own words, which alternate between two reasons with every try.
        return f"The image {container.get('image')} cannot be pulled"
    if waiting.get("reason") in _CREATING:
        return f"The container cannot be started {_said(waiting)}"
    again = ended and container.get("restartCount") and not container.get("ready")
    if waiting.get("reason") == "CrashLoopBackOff" or again:
        last = ended or container.get("lastState", {}).get("terminated", {})
        how = f"exit code {last.get('exitCode', 'unknown')}"
        if last.get("reason") == "OOMKilled":
            how = "OOMKilled, out of memory"
        return f"The container is in a crash loop ({how})"
    return None


def _rollout_trouble(desired: DesiredState, deployment: Manifest) -> str | None:
    seen = deployment.get("status", {}).get("observedGeneration", 0)
    if seen < deployment["metadata"].get("generation", 0):
        return None
    if _revision(deployment["spec"]["template"]) != desired.revision:
        return None
    if failure := _condition(deployment, "ReplicaFailure", "True"):
        return f"The pod cannot be created {_said(failure)}"
    if stalled := _condition(deployment, "Progressing", "False"):
        return f"The pod has not come up in time {_said(stalled)}"
    return None


def _revision(pod: Manifest) -> object:
    return (pod["metadata"].get("annotations") or {}).get(REVISION)


def _condition(live: Manifest, type: str, status: str) -> Manifest:
    conditions = live.get("status", {}).get("conditions") or []
    return next((c for c in conditions if (c["type"], c["status"]) == (type, status)), {})


def _said(state: Manifest) -> str:
    return f"({state.get('reason')}): {state.get('message', '')}".removesuffix(": ")
