"""Tests that say when a filter is wrong."""
