site_name: renewal
site_description: A differentiable solver for Markov renewal equations, with maintenance models
theme:
  name: readthedocs
use_directory_urls: false
hooks: [docs/hooks.py]
exclude_docs: |
  hooks.py
  __pycache__
validation:
  omitted_files: warn
  anchors: warn
markdown_extensions: [admonition, tables, pymdownx.superfences]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            # Fields become arguments through a base class, which static analysis does not see.
            docstring_options: { warn_missing_types: false, warn_unknown_params: false }
            docstring_section_style: list
            heading_level: 3
            members_order: source
            filters: ["!^_"]
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: true
nav:
  - index.md
  - Models:
      - choosing.md
      - models/imperfect-repair.md
      - models/continuous-monitoring.md
      - models/sequential-checking.md
      - models/two-unit.md
      - models/usage.md
      - models/inspection.md
      - models/catalogue.md
      - models/virtual-age.md
      - models/semi-markov.md
      - models/classical.md
      - laws.md
      - own-kernel.md
      - kernels.md
  - Use:
      - command-line.md
      - sweeps.md
      - optimization.md
      - decide.md
      - money.md
      - simulation.md
      - fitting.md
      - files.md
      - forecast.md
      - jax.md
  - Accuracy and speed:
      - method.md
      - validation.md
      - errata.md
      - benchmarks.md
  - Reference:
      - api.md
      - glossary.md
      - compatibility.md
      - code-map.md
