"""Curves and fields: outputs of many columns, fitted through their coefficients in a basis."""
