"""The interface of a problem, its parameters and its steady state, and the checks of a user's physics."""
