"""What every solve goes through: from checked jobs, in batches, to results."""
