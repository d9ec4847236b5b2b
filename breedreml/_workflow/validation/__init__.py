"""The two ways to validate EBVs."""
