"""Engines give the likelihood, its derivatives and the solutions at given variances, each in its own way."""
