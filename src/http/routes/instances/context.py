"""What the routes of instances use."""

from dataclasses import dataclass

from ....adapters.instances.orchestrator import Orchestrator
from ....projections.instances.registry import InstanceRegistry


@dataclass(frozen=True)
class InstancesContext:
    registry: InstanceRegistry
    orchestrator: Orchestrator
    ports: range
    vnc_host: str | None
    """None unless instances run on Kubernetes."""
