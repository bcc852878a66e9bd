"""Real time: splittings of H, the choice of steps, and what is watched on the way."""
