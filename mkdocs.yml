site_name: rbdo_jax
site_description: Structural reliability and reliability-based design optimisation in JAX
strict: true
use_directory_urls: false
theme:
  name: readthedocs
  highlightjs: false
validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn
markdown_extensions:
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            merge_init_into_class: true
            docstring_section_style: list
            docstring_options:
              warn_missing_types: false
            filters: ["!^_"]
nav:
  - Home: index.md
  - tutorial.md
  - choosing.md
  - Guide:
      - models.md
      - solvers.md
      - analyses.md
      - branches.md
      - sampling.md
      - design.md
      - loops.md
      - pareto.md
      - costly.md
      - programs.md
      - laminate.md
      - results.md
      - command-line.md
      - scale.md
  - Reference:
      - performance.md
      - validation.md
      - migration.md
      - api.md
      - architecture.md
