site_name: jaxgmm
site_description: GMM estimation on JAX
site_dir: build/site
use_directory_urls: false  # so that the pages open from a folder too
strict: true
exclude_docs: "*.py"
hooks: [docs/site/hooks.py]
watch: [README.md, CHANGELOG.md, CONTRIBUTING.md, jaxgmm, notebooks]
not_in_nav: /source/
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Start:
      - Overview: index.md
      - Choosing a method: choosing.md
      - Notation: notation.md
      - What each call takes: options.md
      - Coming from other software: other-software.md
      - Limits: limits.md
      - Changelog: changelog.md
  - Models:
      - Your own moments and linear IV: estimation.md
      - Structural models: structural.md
      - Static panels: static-panels.md
      - Dynamic panels: dynamic-panels.md
      - Ahn-Schmidt moments: ahn-schmidt.md
      - Poisson fixed effects: poisson-fe.md
      - Counts with feedback: count-panels.md
      - Optimal instruments: optimal-instruments.md
  - Inference:
      - Tests and the bootstrap: inference.md
      - Weights, dependence and effects: sampling.md
      - Diagonal J: diagonal-j.md
      - Strict exogeneity: strict-exogeneity.md
      - Results, tables and plots: results.md
  - Computing:
      - Simulation: simulation.md
      - Large data: size.md
      - Several machines: clusters.md
      - Accelerators: accelerators.md
      - Performance: performance.md
  - Notebooks: []  # the hooks list them
  - Replication:
      - Overview: replication.md
      - Hayakawa: replication/hayakawa.md
      - Su, Zhang and Wei: replication/su_zhang_wei.md
      - Verdier, chapter 1: replication/verdier_ch1.md
      - Verdier, chapter 2: replication/verdier_ch2.md
      - Verdier, chapter 3: replication/verdier_ch3.md
  - Reference:
      - Calls: reference.md
      - Results: reference/results.md
      - Pure JAX: reference/pure.md
      - Bibliography: bibliography.md
  - Contributing:
      - How to contribute: contributing.md
      - Architecture: architecture.md
      - Tracing and compiling: compiling.md
      - Stored formats: formats.md

theme:
  name: material
  font: false  # the site loads nothing from other hosts
  features: [content.code.copy, navigation.footer, navigation.tabs, navigation.top, search.highlight, toc.follow]
  palette:
    - { media: "(prefers-color-scheme: light)", scheme: default }
    - { media: "(prefers-color-scheme: dark)", scheme: slate }
extra_css: [site/style.css]

markdown_extensions:
  - pymdownx.highlight: { pygments_lang_class: true }
  - pymdownx.inlinehilite
  - pymdownx.superfences
  - pymdownx.arithmatex: { generic: true, inline_syntax: [dollar], block_syntax: [dollar] }
  - toc: { permalink: true }

plugins:
  - search:
      separator: '[\s\-,:!=\[\]()"`/]+|\.(?!\d)|&[lg]t;'
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [dataclasses, docs/site/members.py]  # in this order
            docstring_options: { warn_missing_types: false, warn_unknown_params: false }
            docstring_section_style: list
            filters: ["!^_"]
            group_by_category: false
            heading_level: 3
            line_length: 110
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_labels: false
            show_attribute_values: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
