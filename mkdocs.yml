site_name: cvm-beam
site_dir: build/site
strict: true
theme:
  name: material
  font: false
validation:
  omitted_files: warn
  absolute_links: warn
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
          paths: [.]
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            merge_init_into_class: true
            inherited_members: [with_bad_rows]
            filters: ["!^_"]
            # One entry may name several parameters. tests/test_public.py checks that none is missing.
            docstring_options:
              warn_missing_types: false
              warn_unknown_params: false
nav:
  - index.md
  - Tasks:
      - beam.md
      - testing.md
      - database.md
      - kafka.md
      - flink.md
      - dataflow.md
  - Counting:
      - query.md
      - sql.md
      - cli.md
      - rollups.md
      - api.md
  - Input:
      - files.md
      - values.md
      - storage.md
      - messages.md
  - Operations:
      - kafka-operations.md
      - runners.md
      - performance.md
      - performance-tables.md
  - Sketches:
      - sketch.md
      - merging.md
      - compact.md
      - accuracy.md
      - accuracy-tables.md
      - algorithms.md
  - Internals:
      - formats.md
      - architecture.md
