"""Thin wrappers around the plugin: classifiers, cross-fitted scores, and IPW, Hajek and AIPW estimates."""
