"""By domain: reactors and other background work."""
