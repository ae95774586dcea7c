"""Estimators that use each cluster's block of the hat matrix, or refit."""
