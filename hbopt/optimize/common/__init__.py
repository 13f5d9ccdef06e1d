"""What the methods share: checks of arguments, and small linear and quadratic programs."""
