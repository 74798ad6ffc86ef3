"""What earlier releases stored, turned into the state of today. No other code knows an old format."""
