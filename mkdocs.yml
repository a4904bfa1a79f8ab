site_name: torchmoo
theme:
  name: readthedocs
  highlightjs: false
hooks: [docs/hooks.py]
exclude_docs: |
  hooks.py
  __pycache__/
validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            heading_level: 3
            merge_init_into_class: true
            members_order: source
            show_source: false
            filters: ["!^_"]

nav:
  - Quick start: index.md
  - Guides:
      - guides/choosing.md
      - guides/optimizers.md
      - guides/goals.md
      - guides/limits.md
      - guides/training-loops.md
      - guides/frameworks.md
      - guides/fronts.md
      - guides/qp.md
  - Concepts:
      - concepts/accg.md
      - concepts/loss-weighting.md
      - concepts/front-search.md
  - Reference:
      - reference/api.md
      - reference/stats.md
      - reference/support.md
  - Benchmarks:
      - benchmarks/index.md
      - benchmarks/real-data.md
      - benchmarks/gauntlet.md
      - benchmarks/limits.md
      - benchmarks/cost.md
      - benchmarks/fronts.md
      - benchmarks/paper.md
  - contributing.md
