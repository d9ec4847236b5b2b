"""From a fitted numerical model to result tables, in the user's names and units."""
