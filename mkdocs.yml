site_name: qngp_jax
strict: true
use_directory_urls: false
hooks: [docs/hooks.py]
exclude_docs: |
  hooks.py
  __pycache__
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections, navigation.footer]
extra_css: [site.css]
markdown_extensions:
  - pymdownx.superfences
  - toc: {permalink: true}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: google
            docstring_section_style: list
            docstring_options: {returns_multiple_items: false, returns_named_value: false}
            filters: ["!^_"]
            members: false
            members_order: source
            separate_signature: true
            line_length: 80
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            merge_init_into_class: true
nav:
  - Home: index.md
  - Fitting models:
      - tutorial.md
      - models.md
      - components.md
      - regimes.md
      - simulators.md
      - fitting.md
      - after.md
      - live.md
      - filters.md
      - glossary.md
  - Minimising:
      - optimiser.md
  - Help:
      - troubleshooting.md
      - devices.md
  - Notebooks:
      - notebooks/first_fit.md
      - notebooks/components.md
      - notebooks/regimes_and_subjects.md
      - notebooks/system_with_inputs.md
      - notebooks/epidemic.md
      - notebooks/optimiser.md
      - notebooks/many_fits.md
  - Reference:
      - reference.md
      - api/models.md
      - api/components.md
      - api/fitting.md
      - api/filtering.md
      - api/plots.md
      - api/optimiser.md
  - Background:
      - method.md
      - benchmarks.md
      - experiments.md
      - architecture.md
