"""`sample_smc`: populations of particles go from the prior to the posterior, as the likelihood's power rises."""
