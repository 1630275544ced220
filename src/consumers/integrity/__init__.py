"""Accepting losses, and repairing the streams of samples."""
