"""The quasi-likelihood fit."""
