"""A curve in three pieces: the path of the field, a follower of one branch, and the figures."""
