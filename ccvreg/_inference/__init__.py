"""Finding an estimator or a test, running it once, and describing what it gave."""
