"""The plugin: scoring rules, a custom objective for each booster, their guards, and the pilot."""
