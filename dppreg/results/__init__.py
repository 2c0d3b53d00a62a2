"""Labelled estimates, predictions, notes and storage."""
