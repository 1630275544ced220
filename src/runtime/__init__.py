"""Settings, embedded servers, wiring and the command line."""
