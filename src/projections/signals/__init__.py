"""Signals, their decisions and dead letters, and the models' configurations."""
