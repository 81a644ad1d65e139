"""What an analysis returns, and all that can be asked of it later."""
