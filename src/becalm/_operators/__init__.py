"""A problem bound to a backend. Fields here are flat: their shape is (components, points)."""
