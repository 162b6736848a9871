site_name: pujax
site_description: Data-driven copulas in JAX
strict: true
use_directory_urls: false
exclude_docs: /tools/
extra_css: [style.css]
hooks: [docs/tools/formulas.py]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  palette: { primary: white, accent: blue }
  features: [content.code.copy, navigation.sections, navigation.footer, search.highlight]

markdown_extensions:
  - pymdownx.arithmatex: { generic: true, inline_syntax: [] }
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/tools/docstrings.py]
            docstring_style: null
            members: false
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            line_length: 80
            show_attribute_values: false
            show_bases: false
            show_if_no_docstring: true
            show_labels: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false

nav:
  - Home: index.md
  - Gallery: gallery.md
  - Glossary: glossary.md
  - Guides:
      - guides/first-fit.md
      - guides/capital.md
      - guides/own-family.md
      - guides/own-fit.md
      - guides/gpu.md
  - Models:
      - models.md
      - parametric.md
      - canonical.md
      - vines.md
      - margins.md
      - own-models.md
      - measures.md
  - Fitting:
      - fitting.md
      - auto.md
      - matrices.md
      - ties-and-gaps.md
      - inference.md
      - research.md
  - Risk and data:
      - risk.md
      - command-line.md
      - tables.md
      - periods.md
      - inputs.md
      - saved-models.md
      - plots.md
  - Reference:
      - Overview: api.md
      - reference/copula.md
      - reference/partitions.md
      - reference/pu.md
      - reference/families.md
      - reference/margins.md
      - reference/risk.md
      - reference/fitting.md
      - reference/inference.md
      - reference/data.md
      - reference/plot.md
      - reference/tools.md
  - Accuracy and speed:
      - precision.md
      - limits.md
      - performance.md
      - cluster.md
      - studies.md
      - methods.md
  - Project:
      - papers.md
      - upgrading.md
      - contributing.md
      - architecture.md
