"""Solving files and the daemon's recordings, at any size. `job` is the place to start reading."""
