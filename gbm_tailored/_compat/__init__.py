"""Old paths, old pickles and retired helpers, kept for the programs and files of earlier releases."""
