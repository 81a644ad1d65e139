"""Who benefits: conditional effects, tests that they vary, and policies for whom to treat."""
