"""What a cut of a trained model would cost, and least squares that make up for it. It needs inputs, but no labels.

`sensitivity.py` finds how much each layer's outputs matter. `runs.py` then walks all batches through the model in step,
so that `moments.py` holds the moments of one layer at a time. `solvers.py` has the linear algebra.
"""
