"""`prune()`, and the benchmark behind `qsgmc prune`."""
