"""What a prune may remove from each stream."""
