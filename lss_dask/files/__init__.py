"""Storing things safely, at a path or URL."""
