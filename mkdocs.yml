site_name: jspn
docs_dir: build/pages
site_dir: build/site
use_directory_urls: false
theme:
  name: readthedocs
  highlightjs: false
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
markdown_extensions:
  - pymdownx.superfences
  - toc:
      permalink: true
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [docs/fence_examples.py]
            heading_level: 3
            show_root_heading: true
            show_source: false
            show_bases: false
            merge_init_into_class: true
            filters:
              - "!^(all_weights$|distribution_lengths$|factors_of$|has_network$|is_reader$|is_scaled$|shared$|_.*|at|check|coded|derived.*|first_weight|has_ties|has_hard_zeros|hard_zeros_in|is_named|is_owner|name_of|nodes_of|owner|owners_of|rows_of|weights_read|schema|structure|weights_of|weight_counts|where|within|values_in_words)$"
            docstring_options:
              warn_missing_types: false
nav:
  - Learning:
      - Start: README.md
      - docs/concepts.md
      - docs/pictures.md
      - docs/paper.md
      - docs/spflow.md
  - Doing:
      - docs/models.md
      - docs/training.md
      - docs/queries.md
      - docs/columns.md
      - docs/relations.md
      - docs/tables.md
      - docs/blocks.md
      - docs/sequences.md
      - docs/networks.md
      - docs/images.md
      - docs/jax.md
      - docs/sklearn.md
      - docs/extending.md
  - Looking up:
      - docs/leaves.md
      - docs/files.md
      - docs/results.md
      - docs/performance.md
      - docs/architecture.md
      - docs/api.md
      - CHANGELOG.md
