"""Jobs and orders, and the board that shows who is working on what."""
