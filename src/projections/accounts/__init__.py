"""Broker accounts and subscriptions, in memory, and the table of what bots have saved."""
