"""The parts of CCV-BC. Their steps and symbols are those of ``docs/formulas.md``."""
