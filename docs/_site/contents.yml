root: README
subtrees:
  - entries:
      - file: docs/tutorial
  - caption: Guides
    entries:
      - file: docs/experiments
      - file: docs/event-studies
      - file: docs/toolbox
      - file: docs/shared-shocks
      - file: docs/panels
      - file: docs/surveys
      - file: docs/glm
      - file: docs/instruments
      - file: docs/any-estimator
      - file: docs/large-data
      - file: docs/tables-and-plots
      - file: docs/several-outcomes
      - file: docs/power
      - file: docs/simulation
      - file: docs/from-statsmodels
      - file: docs/from-fixest
      - file: docs/cameron-miller
  - caption: Explanations
    entries:
      - file: docs/when-to-cluster
      - file: docs/choosing
      - file: docs/formulas
      - file: docs/methods
      - file: docs/accuracy
      - file: docs/speed
  - caption: Reference
    entries:
      - file: docs/reference
      - file: docs/api
      - file: docs/rules
      - file: docs/bibliography
      - file: docs/changelog
      - file: CONTRIBUTING
      - file: docs/architecture
  - caption: Notebooks
    entries:
      - glob: notebooks/*
