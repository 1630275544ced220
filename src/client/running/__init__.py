"""`botplane run`: any program as a bot. docs/run.md is its manual."""
