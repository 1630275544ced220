"""What the stand-in cluster adds to objects: defaults, canonical quantities and statuses."""

import math
import re
from copy import deepcopy
from datetime import UTC, datetime
from decimal import Decimal

CLAIM = "PersistentVolumeClaim"
CRASHES = {"CrashLoopBackOff": (3, "Error"), "OOMKilled": (137, "OOMKilled")}
UNSCHEDULABLE = {
    "Unschedulable": "0/3 nodes are available: 3 Insufficient memory.",
    "UnboundClaim": "0/3 nodes are available: pod has unbound immediate PersistentVolumeClaims.",
}
QUOTA = "pods is forbidden: exceeded quota: compute, requested: limits.memory=4Gi"
# Any other reason but "ReplicaFailure" is that of a waiting container, such as "ImagePullBackOff".

BINARY = {f"{unit}i": 1024**power for power, unit in enumerate("KMGTPE", 1)}
DECIMAL = {u: Decimal(1000) ** p for p, u in enumerate(["n", "u", "m", "", *"kMGTPE"], -3)}


def now(fraction=""):
    return datetime.now(UTC).strftime(f"%Y-%m-%dT%H:%M:%S{fraction and '.'}{fraction}Z")


def canonical(quantity):
    number, unit = re.fullmatch(r"(.*[\d.])(\D*)", quantity).groups()
    value = Decimal(math.ceil(Decimal(number) * (BINARY | DECIMAL)[unit] * 1000)) / 1000
    units = [*DECIMAL.items(), *(BINARY.items() if unit in BINARY else ())]
    unit, size = next((unit, size) for unit, size in reversed(units) if value % size == 0)
    return f"{int(value / size)}{unit}" if value else "0"


def defaulted(manifest, namespace):
    live = deepcopy(manifest)
    metadata, spec = live["metadata"], live.get("spec", {})
    metadata["namespace"] = namespace
    if not live.get("data"):
        live.pop("data", None)
    if live["kind"] == "Secret":
        _default(live, type="Opaque")
    elif live["kind"] == CLAIM:
        _default(metadata, finalizers=["kubernetes.io/pvc-protection"])
        _default(spec, volumeMode="Filesystem", storageClassName="standard", volumeName="pvc-1")
        _canonicalise(spec)
        live["status"] = {"phase": "Bound"}
    elif live["kind"] == "Service":
        _default(spec, type="ClusterIP", clusterIP="10.96.0.9", sessionAffinity="None", ports=[])
        _default(spec, ipFamilies=["IPv4"], internalTrafficPolicy="Cluster")
        for port in spec["ports"]:
            _default(port, protocol="TCP", targetPort=port.get("port"))
        live["status"] = {"loadBalancer": {}}
    elif live["kind"] == "Deployment":
        _default(metadata, generation=1, annotations={"deployment.kubernetes.io/revision": "1"})
        _default(spec, replicas=1, revisionHistoryLimit=10, progressDeadlineSeconds=600)
        _default_pod(spec["template"]["spec"])
    return live


def pod_status(pod, reason, restarts, started):
    if reason in UNSCHEDULABLE:
        condition = _condition("PodScheduled", False, "Unschedulable", UNSCHEDULABLE[reason])
        return {"phase": "Pending", "conditions": [condition]}
    state, last = {"running": {"startedAt": started}}, {}
    if reason in CRASHES:
        state = {"waiting": {"reason": "CrashLoopBackOff", "message": "back-off 10s restarting"}}
        last = {"terminated": {"exitCode": CRASHES[reason][0], "reason": CRASHES[reason][1]}}
    elif reason:
        state = {"waiting": {"reason": reason, "message": "as the kubelet says"}}
    shared = {"state": state, "lastState": last, "ready": not reason, "restartCount": restarts}
    return {
        "phase": "Pending" if reason and not last else "Running",
        "conditions": [_condition("PodScheduled", True), _condition("Ready", not reason)],
        "containerStatuses": [
            {"name": container["name"], "image": container["image"], "imageID": "", **shared}
            for container in pod["spec"]["containers"]
        ],
    }


def rollout_status(deployment, pods, reason):
    status = {"observedGeneration": deployment["metadata"]["generation"]}
    if reason == "ReplicaFailure":
        status["conditions"] = [_condition("ReplicaFailure", True, "FailedCreate", QUOTA)]
    return status | ({"replicas": pods} if pods else {})


def _default_pod(pod):
    _default(pod, restartPolicy="Always", dnsPolicy="ClusterFirst", securityContext={}, volumes=[])
    _default(pod, schedulerName="default-scheduler", terminationGracePeriodSeconds=30)
    for volume in pod["volumes"]:
        _default(volume.get("configMap", {}), defaultMode=420)
    for container in pod["containers"]:
        _default(container, imagePullPolicy="IfNotPresent", resources={})
        _default(container, terminationMessagePath="/dev/termination-log")
        _canonicalise(container)
        for port in container.get("ports", []):
            _default(port, protocol="TCP")


def _default(part, **defaults):
    part.update(defaults | part)


def _canonicalise(part):
    for amounts in part.get("resources", {}).values():
        amounts.update({name: canonical(quantity) for name, quantity in amounts.items()})


def _condition(type, holds, reason=None, message=None):
    why = {"reason": reason, "message": message} if reason else {}
    return {"type": type, "status": str(holds), **why}
