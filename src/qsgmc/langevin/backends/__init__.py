"""Ways to apply a minibatch step to memory."""
