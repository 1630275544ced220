"""By domain: what can happen."""
