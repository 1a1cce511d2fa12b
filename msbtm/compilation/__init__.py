"""Compile each program once, and keep it in memory and on disk."""
