"""A torch function of one chain, recorded once, and then run for many chains with no dispatch."""
