"""Rules for incidents and for alerts."""
