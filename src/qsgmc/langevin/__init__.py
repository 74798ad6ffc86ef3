"""The minibatch step. Read `plan.py` for its course, `rule.py` for its arithmetic, and then one of the backends."""
