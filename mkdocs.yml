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
  - Tutorials: [sources.md, satellites.md, tables.md]
  - How-to guides: [choosing.md, report.md, mixtures.md, libraries.md, workflow.md, performance.md]
  - Methods:
      [model.md, model-sources.md, model-blind.md, model-groups.md, model-extensions.md, paper.md, bibliography.md]
  - Reference: [api.md, reference.md, formats.md, accuracy.md, ablation.md, architecture.md]
