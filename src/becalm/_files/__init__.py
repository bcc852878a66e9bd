"""The files that becalm reads and writes."""
