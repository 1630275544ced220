"""Signals, and what the models make of them."""
