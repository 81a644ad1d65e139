"""Who benefits: conditional effects, a test of their order, and rules for whom to treat."""
