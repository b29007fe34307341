"""Figures for the report and for advice. No status rests on them."""
