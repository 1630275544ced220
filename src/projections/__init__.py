"""By domain: the state that is folded from the log, and the queries on it."""
