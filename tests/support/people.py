"""Users, and clients that are logged in as them."""

from .server import unique

PASSWORD = "correct horse"


def log_in(server, username, password=PASSWORD):
    client = server.client()
    response = client.post("/api/v1/auth/login", json={"username": username, "password": password})
    assert response.status_code == 200, response.text
    return client


class Person:
    def __init__(self, server, role="user"):
        self.server, self.name = server, unique("person")
        body = {"username": self.name, "password": PASSWORD, "role": role}
        self.id = server.admin.post("/api/v1/users", json=body).raise_for_status().json()["id"]
        self.path = f"/api/v1/users/{self.id}"
        self.client = log_in(server, self.name)

    def assign(self, *instance_ids):
        body = {"instance_ids": instance_ids}
        self.server.admin.put(f"{self.path}/instances", json=body).raise_for_status()
