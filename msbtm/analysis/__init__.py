"""Reads stores: metrics, the density anywhere, figures and reports."""
