"""Ways to apply a minibatch step to memory. A module in this folder that subclasses `Backend` is found by itself."""
