"""The log, to and from one file."""
