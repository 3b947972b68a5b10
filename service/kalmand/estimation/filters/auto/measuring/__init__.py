"""Weighing the parts of a measurement, and learning their noise."""
