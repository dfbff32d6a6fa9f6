"""The built-in majorizers."""
