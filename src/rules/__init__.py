"""By domain: pure functions from a state and a request to events."""
