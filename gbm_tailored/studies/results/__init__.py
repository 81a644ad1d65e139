"""What all results share. `base.py` lists the follow-ups, and `follow_ups.py` holds the rows that answer them."""
