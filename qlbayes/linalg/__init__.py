"""Solves and determinants of ``noise + W (sum of Z Sigma Z') W``, below both fits.

`woodbury` has the algebra, `plan` chooses among its solvers, and `priors` describes each Z and
Sigma. The other files are solvers for the field's part.
"""
