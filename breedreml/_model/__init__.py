"""From parameters and tables to the numerical model, and the names and scales that lead back."""
