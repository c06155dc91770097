"""Scoring a movie against a reference."""
