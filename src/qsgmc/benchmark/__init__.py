"""What `qsgmc prune` runs."""
