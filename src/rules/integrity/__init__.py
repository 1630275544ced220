"""Rules for what follows from a loss."""
