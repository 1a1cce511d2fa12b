"""The SDE: its one stepper, the sorted noise that drives it, and what exits and growth do to its particles."""
