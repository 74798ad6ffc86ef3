"""Which channels of a model must stay or go together. `Slim` and `compact` both rest on this one analysis.

The model runs once, and each value that it computes carries the label of its channel. `rules.py` says what each of
torch's operations does to labels, `ledger.py` notes which labels meet, and `wiring.py` holds the result.
"""
