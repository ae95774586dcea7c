"""Covariance estimators: functions of sums, each declaring what it needs."""
