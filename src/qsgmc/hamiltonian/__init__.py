"""Paths with an accept decision: the potential, the leapfrog integrator, the metric and the warm-up."""
