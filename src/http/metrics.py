"""The metrics that the HTTP layer keeps, in the registry that the whole process shares."""

from functools import cache

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram


class HttpMetrics:
    def __init__(self, registry: CollectorRegistry) -> None:
        self.registry = registry
        self.requests = Counter(
            "botplane_http_requests",
            "Requests answered",
            ["method", "route", "status"],
            registry=registry,
        )
        self.seconds = Histogram(
            "botplane_http_request_seconds",
            "Time until the answer began",
            ["method", "route"],
            buckets=(0.001, 0.005, 0.025, 0.1, 0.5, 2.5, 10),
            registry=registry,
        )
        self.streams = Gauge("botplane_open_streams", "Live streams open", registry=registry)
        self.lag = Gauge(
            "botplane_projection_lag",
            "How far a projection's stream is ahead of it, in sequence numbers",
            ["projection"],
            registry=registry,
        )
        self.up = Gauge(
            "botplane_dependency_up", "1 if it answers", ["dependency"], registry=registry
        )
        self._series = cache(self._series_of)  # looking one up costs more than counting in it

    def answered(self, method: str, route: str, status: int, seconds: float) -> None:
        requests, times = self._series(method, route, status)
        requests.inc()
        times.observe(seconds)

    def _series_of(self, method: str, route: str, status: int) -> tuple[Counter, Histogram]:
        return self.requests.labels(method, route, status), self.seconds.labels(method, route)
