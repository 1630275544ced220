"""The log: events and streams, and appending to and reading from JetStream."""
