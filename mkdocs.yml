site_name: bhmix
theme: readthedocs
strict: true
use_directory_urls: false
exclude_docs: "*.py"
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            separate_signature: true
            heading_level: 2
            members_order: source
            docstring_options: { warn_missing_types: false }
nav:
  - index.md
  - Using it: [choosing.md, sources.md, mixtures.md, libraries.md, tables.md, workflow.md, formats.md]
  - Looking up: [api.md, reference.md, model.md, architecture.md]
  - Evidence: [accuracy.md, scenes.md, performance.md, ablation.md, paper.md]
