"""Pure decisions per domain, and the runner that appends what they decide."""
