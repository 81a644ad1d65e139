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
  - Start:
      - Home: index.md
      - Which call do I need?: which-call.md
      - From a table to a report: studies/walkthrough.md
  - The plugin:
      - The objectives: plugin/boosters.md
      - Scores and checks: plugin/checks.md
      - Serving and explaining: plugin/serving.md
  - Weighting:
      - Classifiers and rules: weighting/models.md
      - Scores without the outcome: weighting/scores.md
      - Diagnostics and warnings: weighting/diagnostics.md
      - Other libraries: weighting/ecosystem.md
  - Studies:
      - Estimating an effect: studies/usage.md
      - How columns are read: studies/tables.md
      - Questions to ask of a result: studies/results.md
      - For whom does it work: studies/targeting.md
      - Time to an event: studies/survival.md
      - Quantile effects: studies/quantiles.md
      - Before and after: studies/before-after.md
      - A page to send: studies/report.md
      - Dask: studies/dask.md
  - Evidence:
      - Swapping the objective: evidence/swap.md
      - The pilot and the rule: evidence/pilot-evidence.md
      - Scores in simulations: evidence/accuracy.md
      - Effects on real tables: evidence/real-tables.md
      - Effects in simulations: evidence/coverage.md
      - The recipe and matched sets: evidence/recipe-evidence.md
      - Public studies: evidence/studies.md
      - Risk curves and quantiles: evidence/survival-evidence.md
      - Conditional effects, groups and policies: evidence/targeting-evidence.md
      - Warnings on real columns: evidence/tables-evidence.md
      - Speed and size: evidence/benchmarks.md
      - The paper: evidence/paper.md
      - The data: evidence/data.md
  - Reference:
      - API: reference/api.md
      - The method: reference/method.md
      - The default recipe: reference/defaults.md
      - Saved models: reference/saved-models.md
      - Development: development.md
