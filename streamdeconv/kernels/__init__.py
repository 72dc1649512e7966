"""Numba kernels. They take and fill arrays, and know nothing of sockets or files."""
