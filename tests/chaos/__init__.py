"""A seeded run of faults under load, and the checks of what is left. See docs/faults.md."""
