"""Rules for one bot."""
