"""Objectives that have no finite optimum, because some features give a level or class away."""
