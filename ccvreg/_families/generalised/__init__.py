"""Generalised least squares: least squares on rows that were mixed to make their errors alike."""
