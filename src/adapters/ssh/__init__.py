"""SSH: keys, and connections with their tunnels."""
