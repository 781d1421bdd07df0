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
  - fitting.md
  - tables.md
  - command-line.md
  - coming-from.md
  - Models:
      - families.md
      - regression.md
      - random-effects.md
      - item-response.md
      - sequences.md
      - panels.md
      - state-space.md
      - nested-models.md
      - partial-knowledge.md
      - imputation.md
      - censoring.md
      - variational.md
      - own-models.md
      - combinations.md
  - Inference: [standard-errors.md, choosing.md, latent-classes.md, surveys.md, using-a-model.md, plots.md]
  - Computing: [algorithms.md, jax.md, scale.md, saving.md]
  - api.md
  - reference.md
  - benchmarks.md
  - architecture.md
  - bibliography.md
