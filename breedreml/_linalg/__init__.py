"""Sparse and dense linear algebra. Nothing here knows about genetics or files."""
