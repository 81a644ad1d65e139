"""All that detects a user's mistake in training or in prediction."""
