"""Instances as objects in one namespace of a Kubernetes cluster."""

from .orchestrator import Kubernetes

__all__ = ["Kubernetes"]
