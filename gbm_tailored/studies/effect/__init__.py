"""The average effect of a binary treatment: the entry point and its result."""
