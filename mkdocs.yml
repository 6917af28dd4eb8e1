site_name: robustsparse
site_description: Sparse regression for heteroscedastic, heavy-tailed or contaminated data
use_directory_urls: false
strict: true
exclude_docs: "*.py*"
validation:
  anchors: warn
  omitted_files: warn
theme:
  name: readthedocs
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options: { warnings: false }
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_signature_annotations: false
            show_source: false
nav:
  - Getting started: index.md
  - Which method: choosing.md
  - Walk-throughs:
      - Birth weight: birthweight.md
      - A survey: survey.md
      - An exposure study: exposure.md
      - Repeated measures: related.md
      - A genetic study: genomics.md
      - Pathways and probes: omics.md
      - Coming from R: from-r.md
  - Guide:
      - What to report: inference.md
      - Curves: curves.md
      - Mean and spread: coupled.md
      - Heavy tails and outliers: robust.md
      - Quantiles and composite losses: quantile.md
      - Prediction: prediction.md
      - Options: fitting.md
      - Formulas: formulas.md
      - Files: files.md
      - Results and plots: results.md
      - Large data: large.md
      - PLINK files: plink.md
      - Command line: cli.md
  - Background:
      - Methods: methods.md
      - Simulations: simulations.md
      - What reproduces: papers.md
      - Performance: performance.md
      - Reference: reference.md
      - Bibliography: bibliography.md
      - Development: development.md
