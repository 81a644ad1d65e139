"""The experiments of Plaud et al. (2026), repeated."""
