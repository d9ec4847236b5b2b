"""Estimation and prediction on a plain numerical model. Nothing here reads a file or sees an ID."""
