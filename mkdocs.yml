site_name: elkit
site_description: Confidence intervals for the mean and other moments of heavy-tailed data

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]

nav:
  - Overview: index.md
  - Getting started:
      - In Python: tutorial.md
      - The command line: command-line.md
  - Which tail, and which k:
      - Which tail?: which-tail.md
      - Choosing k: choosing-k.md
      - Diagnostics and plots: diagnostics.md
  - Recipes:
      - Insurance: insurance.md
      - Inequality: inequality.md
      - Experiments: experiments.md
      - Counts, weights, ratios and regression: regression.md
      - Time series, clusters and bounds: dependence.md
  - Extending and verifying:
      - The method: method.md
      - Your own estimator or tail: extending.md
      - Moments and estimating equations: equations.md
      - Verifying closed forms: verifying.md
  - Simulation and scale:
      - Simulation: simulation.md
      - Batches, JAX and devices: batches.md
      - Data beyond memory: big-data.md
  - Reference:
      - API: api.md
      - Evidence: evidence.md
      - Reproducing the paper: reproduction.md
      - Performance: performance.md
      - Limits: limits.md
      - Contributing: contributing.md

exclude_docs: "*.py*"

validation:
  anchors: warn
  omitted_files: warn

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [docs/signatures.py]
            docstring_options: {warn_missing_types: false}
            show_root_heading: true
            show_source: false
            show_bases: false
            heading_level: 3
            members_order: source
            # The second filter hides the methods of TailModel that only the built-in models use.
            filters: ["!^_", "!^(penalty_on_params|stated_indices|index_interval|local_index)$"]

markdown_extensions:
  - admonition
  - tables
  - pymdownx.superfences
  - pymdownx.highlight
  - pymdownx.arithmatex:
      generic: true
  - toc:
      permalink: true

extra_javascript:
  - https://cdn.jsdelivr.net/npm/mathjax@3/es5/tex-mml-chtml.js
