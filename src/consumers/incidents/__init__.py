"""Raising incidents, and telling people of them."""
