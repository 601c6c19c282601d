"""Vecchia's (1988) approximation: each point is conditioned on a few earlier neighbours."""
