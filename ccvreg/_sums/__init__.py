"""The sums that estimators read: their contract, and its source in memory."""
