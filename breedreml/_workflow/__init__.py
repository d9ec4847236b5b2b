"""Whole jobs: read, build, estimate, predict and write. The public API and the commands call these."""
