"""The two fits on one scale, tests of association, and the report."""
