"""The files that users write: problems, and the fields that those name."""
