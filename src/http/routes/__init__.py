"""By domain: the routes."""
