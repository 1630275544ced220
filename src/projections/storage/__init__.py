"""What is still to be written for what has been accepted."""
