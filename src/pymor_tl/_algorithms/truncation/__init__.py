"""Balanced truncation: as published, the best of its variants, with a matched DC gain, and for all orders."""
