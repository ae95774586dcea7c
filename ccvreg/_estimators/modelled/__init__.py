"""Estimators that assume a form for the errors within clusters, and gain precision by it."""
