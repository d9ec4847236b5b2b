"""Pedigrees, genotypes and the relationship matrices made from them. Animals are row numbers here."""
