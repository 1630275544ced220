"""State folded from the log: per domain its tables, its fold and its queries."""
