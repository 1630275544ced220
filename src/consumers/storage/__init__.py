"""Keeping what bots and agents store within bounds."""
