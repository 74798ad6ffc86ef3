"""The optimizer classes: state, groups and checks. The arithmetic is in `langevin` and `hamiltonian`."""
