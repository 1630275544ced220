"""What the log has lost, and which losses were accepted."""
