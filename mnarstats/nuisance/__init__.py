"""The respondents' density, the propensity and its identification, all on arrays."""
