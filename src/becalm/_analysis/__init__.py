"""What is measured of a state, and what it is warned about."""
