"""The steps behind the commands, and the bundle that they hand on. None of this is public."""
