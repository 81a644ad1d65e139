"""Whole analyses, from a table to a result: one shared pipeline, and a folder for each question."""
