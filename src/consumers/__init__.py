"""What reads the log as it grows: projectors, reactors and the watchdog."""
