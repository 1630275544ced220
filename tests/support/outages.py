"""Taking a server away."""

from contextlib import contextmanager

from .waiting import eventually


@contextmanager
def postgres_down(server):
    """With a line in its configuration that keeps it from starting again."""
    config = server.data / "postgres" / "postgresql.auto.conf"
    config.write_text("broken")
    server.child("postgres").kill()
    eventually(lambda: server.admin.get("/bots").status_code == 503)
    try:
        yield
    finally:
        config.write_text("")
