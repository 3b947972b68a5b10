"""Filters that adapt to a given model: estimated noise, and banks of models."""
