"""Three or more arms, compared over one population."""
