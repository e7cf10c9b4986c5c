site_name: torchdg
site_description: Discontinuous Galerkin ensembles with physics-informed priors, in PyTorch
hooks: [docs/hooks.py]
exclude_docs: |
  hooks.py
  __pycache__
use_directory_urls: false
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  palette: {primary: blue grey}
  features: [navigation.sections, navigation.footer, content.code.copy]

extra_css: [wide.css]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_labels: false
            show_bases: false
            separate_signature: true
            merge_init_into_class: true
            members_order: source
            docstring_section_style: list
            filters: ["!^_", "^__call__$"]

nav:
  - Home: index.md
  - gallery.md
  - Guide:
      - tutorial.md
      - method.md
      - own-problem.md
      - no-formula.md
      - diffusion.md
      - stiff-sources.md
      - curved-meshes.md
      - training.md
      - random-fields.md
      - unsteady.md
      - learning.md
      - ensembles.md
      - gpu.md
      - extending.md
  - Applications:
      - channels.md
      - terrain.md
      - calibration.md
      - tokamak.md
  - Evidence:
      - paper.md
      - textbook.md
      - results.md
      - speed.md
  - Reference:
      - api.md
      - commands.md
      - formats.md
      - kernels.md
      - bibliography.md
  - Development:
      - architecture.md
      - contributing.md
