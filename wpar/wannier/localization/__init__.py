"""Localising potentials, acting within and between cells."""

from wpar.wannier.localization.localizer import Localizer

__all__ = ["Localizer"]
