"""Passive impedances and scattering parameters: their structures, their starts, and the check of a full model."""
