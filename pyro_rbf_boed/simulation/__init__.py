"""Running simulators: failure handling, executors, the store of finished runs, and the simulation log."""
