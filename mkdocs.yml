site_name: emjax
strict: true
theme: readthedocs
validation:
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            show_bases: false
            merge_init_into_class: true
            docstring_options:
              warnings: false
nav:
  - index.md
  - First steps:
      - first-fit.md
      - which-model.md
      - studies.md
      - tables.md
      - command-line.md
      - coming-from.md
  - Models:
      - fitting.md
      - families.md
      - regression.md
      - random-effects.md
      - item-response.md
      - sequences.md
      - panels.md
      - state-space.md
      - nested-models.md
      - partial-knowledge.md
      - censoring.md
      - variational.md
      - own-models.md
  - Reporting:
      - results.md
      - standard-errors.md
      - choosing.md
      - latent-classes.md
      - surveys.md
      - imputation.md
      - using-a-model.md
      - plots.md
      - saving.md
  - JAX and scale:
      - jax.md
      - scale.md
      - algorithms.md
  - Reference:
      - api.md
      - reference.md
      - combinations.md
      - benchmarks.md
      - architecture.md
      - bibliography.md
