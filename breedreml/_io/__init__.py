"""Readers and writers. IDs and labels are text here, and become row numbers before the numerical layers."""
