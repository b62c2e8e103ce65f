"""Running simulators: failures, executors, the store of finished runs, and the count of what was spent."""
