"""Scheduled retraining: a job file, a holdout that lasts from day to day, and a gate."""
