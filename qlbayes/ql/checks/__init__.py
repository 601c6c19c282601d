"""The checks of a QL fit: whether its estimates and intervals can be trusted."""
