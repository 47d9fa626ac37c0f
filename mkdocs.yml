site_name: kept-driving
site_dir: build/site
use_directory_urls: false
theme: { name: readthedocs, highlightjs: false }
validation: { anchors: warn, omitted_files: warn }
markdown_extensions: [tables, pymdownx.superfences]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            separate_signature: true
            heading_level: 3
            filters: ["!^_"]
            docstring_options: { warn_missing_types: false, warn_unknown_params: false }
nav:
  - index.md
  - quickstart.md
  - driving.md
  - seeing.md
  - engines.md
  - How to:
      - how-to/robot.md
      - how-to/one-gpu.md
      - how-to/several-gpus.md
      - how-to/share.md
      - how-to/stream.md
      - how-to/paper.md
      - how-to/compare.md
  - Models: [kept.md, rag-tp.md, memdccp.md]
  - Reference: [platforms.md, python.md, api.md, places.md, data-formats.md, knowledge-bases.md, training.md, metrics.md]
  - Figures: [results.md, performance.md]
  - architecture.md
