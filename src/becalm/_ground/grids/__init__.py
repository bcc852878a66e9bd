"""The hierarchy of grids, coarse or fitted to the cloud, and the descent through it."""
