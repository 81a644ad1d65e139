"""The errors and the coverage of whole analyses."""
