site_name: gbm_tailored
site_description: Propensity scores and treatment effects from XGBoost and LightGBM
theme: readthedocs
strict: true
validation:
  anchors: warn
  omitted_files: warn
markdown_extensions:
  - tables
  - pymdownx.snippets:
      check_paths: true
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options:
              warnings: false
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            inherited_members: true
            members_order: source
            filters: ["!^_"]
nav:
  - Start: index.md
  - Guides:
      - From a file to a report: walkthrough.md
      - Scores without the outcome: scores.md
      - The objectives: boosters.md
      - Estimating an effect: usage.md
      - More from one result: results.md
      - Whom to treat: targeting.md
      - Before and after: before-after.md
      - Time to an event: survival.md
      - Quantile effects: quantiles.md
      - Diagnostics and warnings: diagnostics.md
      - Classifiers and rules: models.md
      - Saved models: saved-models.md
      - Other libraries: ecosystem.md
      - Dask: dask.md
  - Background:
      - The method: method.md
      - The default recipe: defaults.md
      - Development: development.md
  - Benchmarks:
      - Real tables: real-tables.md
      - Simulations: coverage.md
      - The pilot and the rule: pilot-evidence.md
      - Scores in simulations: accuracy.md
      - Public studies: studies.md
      - Risk curves and quantiles: survival-evidence.md
      - Conditional effects and rules: targeting-evidence.md
      - Speed and size: benchmarks.md
      - The paper: paper.md
  - API: api.md
