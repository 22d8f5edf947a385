"""Runs servers and the load generator, and keeps and prints what was measured."""
