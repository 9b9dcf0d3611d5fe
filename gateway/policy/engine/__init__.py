"""The decisions, as pure functions.

`share_access` gives the most that a share allows a user. `evaluator` narrows that for one file, and
decides whether ABE or a rule hides it. `upper_bound` widens what it had to guess.
"""
