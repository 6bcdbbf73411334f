site_name: lss_dask
site_dir: build/site
use_directory_urls: false  # so that links also work from the disk
exclude_docs: |
  *.py
  __pycache__
hooks: [docs/hooks.py]
theme:
  name: readthedocs
  highlightjs: false  # which would be fetched from elsewhere
extra_css: [site.css]
markdown_extensions:
  - pymdownx.highlight: {noclasses: true}
  - pymdownx.superfences
  - toc: {permalink: true}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options: {warnings: false}
            extensions: [docs/hooks.py]
            filters: ["!^_", "!_request$", "!^get_metadata_routing$"]
            force_inspection: true  # the estimators' docstrings are put together on import
            heading_level: 3
            inherited_members: true
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
validation:
  anchors: warn
  omitted_files: warn
nav:
  - index.md
  - tutorial.md
  - coming-from.md
  - Worked examples: [claims.md, events.md]
  - Fitting: [usage.md, commands.md, objective.md, choosing-alpha.md]
  - Kinds of term: [formulas.md, splines.md, expressions.md, effects.md, mixed.md]
  - After the fit:
      - inference.md
      - standard-errors.md
      - clustered-errors.md
      - fit-statistics.md
      - evaluation.md
      - report.md
      - export.md
      - export-limits.md
  - Data:
      - data.md
      - columns.md
      - csv.md
      - other-formats.md
      - new-data.md
      - converting.md
      - storage.md
      - object-storage.md
  - Clusters: [cluster.md, faults.md, deployment.md]
  - Retraining:
      - retraining.md
      - partitions.md
      - bad-partitions.md
      - gate.md
      - registry.md
      - nightly-reads.md
  - How it solves: [solvers.md, checks.md, expansion.md, tangents.md, passes.md, pair-tables.md]
  - Sampling and sketches:
      - local-sensitivity.md
      - one-pass.md
      - stored-sketches.md
      - subspace-sketches.md
      - gradient-sketch.md
  - The papers:
      - sensitivity-solvers.md
      - sensitivity-bound.md
      - sensitivity-results.md
      - one-pass-paper.md
      - one-pass-results.md
  - Reference:
      - reference.md
      - command-reference.md
      - glossary.md
      - benchmarks.md
      - formats.md
      - formats-schemas.md
      - formats-sketches.md
      - formats-retraining.md
  - For developers: [architecture.md, architecture-fit.md, architecture-passes.md, extending.md]
