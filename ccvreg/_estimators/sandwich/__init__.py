"""Estimators that add up products of scores."""
