"""The terms of the energy. Each file holds all the physics of one."""
