site_name: gbm_tailored
site_description: Propensity scores and treatment effects from XGBoost and LightGBM
theme: readthedocs
strict: true
exclude_docs: |
  *.py
  __pycache__/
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
            extensions: [docs/shared_options.py]
            docstring_style: numpy
            docstring_options:
              warnings: false
            heading_level: 4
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
      - From a file to a report: studies/walkthrough.md
      - Scores without the outcome: weighting/scores.md
      - The objectives: plugin/boosters.md
      - Scores and checks: plugin/checks.md
      - Serving and explaining: plugin/serving.md
      - Estimating an effect: studies/usage.md
      - How columns are read: studies/tables.md
      - More from one result: studies/results.md
      - A page to send: studies/report.md
      - For whom does it work: studies/targeting.md
      - Before and after: studies/before-after.md
      - Time to an event: studies/survival.md
      - Quantile effects: studies/quantiles.md
      - Diagnostics and warnings: weighting/diagnostics.md
      - Classifiers and rules: weighting/models.md
      - Saved models: reference/saved-models.md
      - Other libraries: weighting/ecosystem.md
      - Dask: studies/dask.md
  - Background:
      - The method: reference/method.md
      - The default recipe: reference/defaults.md
      - Development: development.md
  - Benchmarks:
      - Real tables: evidence/real-tables.md
      - Simulations: evidence/coverage.md
      - The recipe and matched sets: evidence/recipe-evidence.md
      - Swapping the objective: evidence/swap.md
      - The pilot and the rule: evidence/pilot-evidence.md
      - Scores in simulations: evidence/accuracy.md
      - Public studies: evidence/studies.md
      - Risk curves and quantiles: evidence/survival-evidence.md
      - Conditional effects, groups and policies: evidence/targeting-evidence.md
      - Warnings on real columns: evidence/tables-evidence.md
      - Speed and size: evidence/benchmarks.md
      - The paper: evidence/paper.md
  - API: reference/api.md
