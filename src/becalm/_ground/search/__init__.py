"""The search for the lowest of many minima."""
