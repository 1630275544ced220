"""NATS and Postgres, from their wheels, run as children of `botplane up`."""
