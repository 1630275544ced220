"""Managed instances: all about them in memory, and in a table what the fleet needs."""
