"""Sums of rows that are in memory."""
