"""The minibatch step: its rule, and the backends that apply it."""
