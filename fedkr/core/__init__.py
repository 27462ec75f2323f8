"""Models, assignment, statistics, updates, starts, estimators and metrics."""
