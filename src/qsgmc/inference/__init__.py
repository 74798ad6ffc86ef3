"""`sample()`: a log density in, checked draws out."""
