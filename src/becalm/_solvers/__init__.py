"""The methods, the one loop that drives them, and the judgement of what they reach."""
