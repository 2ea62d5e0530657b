site_name: lvjax
site_dir: out/site
use_directory_urls: false
strict: true
theme:
  name: readthedocs
  highlightjs: false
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
            show_root_full_path: false
            show_source: false
            heading_level: 3
            filters: ["!^_"]
nav:
  - index.md
  - tutorial.md
  - Reference: [jobs.md, conventions.md, futures.md, tables.md, python.md, greeks.md, saved-models.md, api.md]
  - Models:
      - mathematics.md
      - models/bond-local-vol.md
      - models/cheyette.md
      - models/term-structure.md
      - models/forward-local-vol.md
      - models/local-vol.md
      - models/bond-smile.md
      - models/short-rate.md
  - Inside: [accuracy.md, performance.md, architecture.md]
