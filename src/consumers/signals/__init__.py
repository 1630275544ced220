"""The reactors that take a signal from arrival to decisions."""
