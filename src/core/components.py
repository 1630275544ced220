"""The objects of which a process has one each, so that a domain can add its own."""

from typing import Any, TypeVar

T = TypeVar("T")


class Components:
    """Each is found by its class: `components[BotRegistry]`."""

    def __init__(self) -> None:
        self._by_class: dict[type, Any] = {}

    def add(self, component: T, kind: type | None = None) -> T:
        """`kind` is a protocol to find it by, in place of its class."""
        kind = kind or type(component)
        if self._by_class.setdefault(kind, component) is not component:
            raise ValueError(f"A {kind.__name__} was added twice")
        return component

    def __getitem__(self, kind: type[T]) -> T:
        if kind not in self._by_class:
            raise LookupError(f"No domain has added a {kind.__name__} yet")
        component: T = self._by_class[kind]
        return component
