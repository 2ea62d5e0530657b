"""Dynamics, as immutable pytrees of parameters."""
