"""SSH: settings and connection state in memory, and the table of the audit log."""
