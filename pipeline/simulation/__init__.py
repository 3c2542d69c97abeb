"""Simulation studies, and a simulated cohort to try things on."""

from .cohort import simulate_cohort
from .designs import Design
from .study import simulate

__all__ = ["Design", "simulate", "simulate_cohort"]
