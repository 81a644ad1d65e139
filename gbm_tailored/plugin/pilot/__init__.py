"""The pilot: a first model of the treatment, from whose scores the trees start."""
