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
      - Models as functions: equations.md
      - Results: results.md
      - Inference: inference.md
      - Saving results: storage.md
      - The command line: command-line.md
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
  font: false
  features: [navigation.sections, content.code.copy]

markdown_extensions:
  - pymdownx.superfences
  - toc: {permalink: true}

hooks: [tools/repository_links.py]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            members_order: source
            filters: ["!^_"]
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false
            docstring_section_style: list
            docstring_options: {warn_missing_types: false, returns_multiple_items: false, returns_named_value: false}
