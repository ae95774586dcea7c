"""Tests of one linear hypothesis that hold up with few clusters."""
