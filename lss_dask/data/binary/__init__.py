"""Readers of binary files, and the converted store."""
