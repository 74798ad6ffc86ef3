"""The step in a learned basis, and under a prior with a learned scale. Read `backend.py` first."""
