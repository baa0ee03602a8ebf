"""Panels with a multiplicative effect and feedback."""
