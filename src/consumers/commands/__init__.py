"""Commands to bots."""
