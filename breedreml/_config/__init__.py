"""The parameter file: reading it, and what it may say."""
