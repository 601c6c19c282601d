"""Formulas: parsed, checked, and evaluated to a model matrix. No user text is ever executed."""
