"""Summaries that outlive their data."""
