"""Estimate an equation's parameters from data."""
