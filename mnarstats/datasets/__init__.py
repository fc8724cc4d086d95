"""Example data, and a reader for the real Korean Labor and Income Panel Study."""

from mnarstats.datasets._bundled import load_cps91, load_klips, load_mroz, load_nhanes2

__all__ = ["load_cps91", "load_klips", "load_mroz", "load_nhanes2"]
