"""What the release 9f97f59 did, and the means to ask the same of today's code.

A *maker* builds one object from seeded data. `questions.answers` asks that object every question of its kind, and
returns the numbers. The tests ask the same of the release's pickle, and of an object that is built afresh.
"""
