site_name: lmx
docs_dir: ..
site_dir: ../../build/site
exclude_docs: site/
use_directory_urls: false # so the pages open from the disk, with no server

nav:
  - Tutorial: index.md
  - Which model: which-model.md
  - Coming from R: coming-from-r.md
  - Coming from Python: coming-from-python.md
  - Models:
      - Formulas and data: formulas.md
      - Linear and mixed: models.md
      - Binary and counts: generalised.md
      - Correlated errors: errors.md
      - Shrinkage: shrinkage.md
      - As JAX functions: functional.md
  - Analyses:
      - Tests and means: inference.md
      - Checking: checking.md
      - Resampling: resampling.md
      - Experiments: experiments.md
      - Figures: plots.md
  - Running:
      - Files and commands: files.md
      - Devices: devices.md
      - Benchmarks: benchmarks.md
      - Limits: limits.md
  - Reference: reference.md
  - Bibliography: bibliography.md
  - Working on lmx:
      - Architecture: architecture.md
      - Computation: computation.md
      - Extending lmx: new-models.md
      - Contributing: contributing.md

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy]
extra_css: [style.css]

markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3 }

hooks: [run_examples.py, expand_markdown.py]

plugins:
  - search
  - offline
  - mkdocstrings:
      handlers:
        python:
          paths: [../..]
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options: { warn_missing_types: false }
            filters: ["!^_", "!^maker$"]
            heading_level: 3
            show_if_no_docstring: true
            show_attribute_values: false
            separate_signature: true
            show_source: false
            show_bases: false
            show_labels: false
            show_root_heading: true
            show_root_full_path: false
            merge_init_into_class: true
