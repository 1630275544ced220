"""What must hold of a server, whatever it has been sent."""

from prometheus_client.parser import text_string_to_metric_families

from tests.support.waiting import eventually


def failures(server):
    """How often each background service has failed, if ever."""
    families = text_string_to_metric_families(server.admin.get("/api/v1/metrics").text)
    counts = {
        sample.labels["service"]: sample.value
        for family in families
        for sample in family.samples
        if sample.name == "botplane_service_failures_total"
    }
    assert counts
    return {service: count for service, count in counts.items() if count}


def assert_sound(server, failures_at_start):
    def projections():
        return server.get("/api/v1/projections", limit=1000)["items"]

    server.flush_watchdog()
    eventually(lambda: all(each["rebuild_position"] is None for each in projections()), 120)
    server.settle()
    for projection in projections():
        assert projection["error"] is None, projection
        verdict = server.admin.post(f"/api/v1/projections/{projection['name']}/verify", timeout=120)
        assert verdict.json().get("differences") == [], verdict.text
    assert failures(server) == failures_at_start
    assert "Traceback" not in server.output
