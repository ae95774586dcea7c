"""Tests for a model with instruments."""
