"""From the log to state: in Postgres tables, and in memory."""
