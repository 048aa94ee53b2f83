"""The runs behind the claims about dendrites."""
