"""Tests that take the noise of a few treated clusters from the controls."""
