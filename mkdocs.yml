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
  - gallery.md
  - How to:
      - how-to/choose-a-method.md
      - how-to/define-a-model.md
      - how-to/use-odes-and-networks.md
      - how-to/handle-min-and-max.md
      - how-to/run-form-and-sorm.md
      - how-to/estimate-pf-by-sampling.md
      - how-to/optimise-a-design.md
      - how-to/differentiate-results.md
      - how-to/connect-an-external-solver.md
      - how-to/drive-a-program.md
      - how-to/build-a-surrogate.md
      - how-to/design-a-laminate.md
      - how-to/sweep-plot-and-save.md
      - how-to/use-the-command-line.md
      - how-to/speed-up-and-scale-out.md
      - how-to/move-from-openturns-or-pystra.md
  - Reference:
      - reference/api.md
      - reference/statuses.md
      - reference/algorithms.md
      - reference/design-tables.md
      - performance.md
      - validation.md
      - architecture.md
