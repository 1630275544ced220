"""Jobs and orders, and the snapshots that show which slot is on which job."""
