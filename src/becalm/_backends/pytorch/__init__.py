"""What PyTorch needs beyond the array API: derivatives, precision modes and one-pass updates."""
