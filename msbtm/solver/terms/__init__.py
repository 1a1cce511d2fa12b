"""The terms of the equation. Each gives a velocity, its divergence, and its part of the matching SDE."""
