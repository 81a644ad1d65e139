"""Released helpers that the package no longer calls. They are kept for programs that import them."""
