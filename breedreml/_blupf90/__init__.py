"""Translate BLUPF90 and RENUMF90 parameter files. Whatever would change the answer is translated or refused."""
