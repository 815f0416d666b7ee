"""Continuous targets, such as how far each finger moves."""
