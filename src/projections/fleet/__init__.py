"""The fleet: each bot as the log knows it."""
