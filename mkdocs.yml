site_name: jaxqr
site_dir: build/site
strict: true
use_directory_urls: false

nav:
  - Getting started: index.md
  - Choosing an estimator: choosing.md
  - From R and Stata: from-r-and-stata.md
  - Using it:
      - Formulas and data: formulas.md
      - Panels and fixed effects: panels.md
      - Censored outcomes and counts: censoring.md
      - The outcome's own distribution: distributions.md
      - Penalties and constraints: penalties.md
      - Data files: files.md
      - Models as functions: equations.md
      - Results: results.md
      - From a fit to a paper: papers.md
      - Inference: inference.md
      - Policies: policies.md
      - Saving results: storage.md
      - The command line: command-line.md
  - Worked examples:
      - Engel's law: notebooks/engel_curve.md
      - Retirement plans: notebooks/retirement_plans.md
      - Unions and wages: notebooks/wage_panel.md
      - A tenth more to spend: notebooks/spending_policy.md
      - A wage gap: notebooks/wage_gap.md
      - A whole study: notebooks/schooling.md
      - Two simulations: notebooks/two_simulations.md
      - Sensitivity: notebooks/sensitivity.md
      - Power and calibration: notebooks/power_and_calibration.md
  - In JAX:
      - The solver: solver.md
      - Derivatives: derivatives.md
      - Speed: speed.md
      - Scale: scale.md
  - Reference:
      - Methods: methods.md
      - Simulations: simulations.md
      - Limits: limits.md
      - API: api.md
  - Contributing: contributing.md

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  custom_dir: tools/site/theme
  font: false
  features: [navigation.sections, content.code.copy]

extra_css: [manual.css]
extra: {generator: false}

markdown_extensions:
  - pymdownx.arithmatex: {generic: true, inline_syntax: [dollar], block_syntax: [dollar]}
  - pymdownx.superfences
  - toc: {permalink: true}

hooks:
  - tools/site/run_examples.py
  - tools/site/notebook_pages.py
  - tools/site/repository_links.py
  - tools/site/mathematics.py

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [tools/site/signatures.py]
            heading_level: 3
            members_order: source
            filters: ["!^_"]
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false
            docstring_section_style: list
            docstring_options: {warn_missing_types: false, returns_multiple_items: false, returns_named_value: false}
