site_name: batlight
site_description: State of charge, state of health and remaining life of battery cells
use_directory_urls: false  # so that the site also opens from a folder
hooks: [docs/tools/pages.py]
exclude_docs: tools/
validation: {omitted_files: warn, unrecognized_links: warn, anchors: warn}
theme:
  name: material
  font: false  # no request leaves the reader's machine
  features: [navigation.sections, navigation.footer, content.code.copy]
extra_css: [site.css]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [., plugins]
          options:
            docstring_options: {warnings: false}
            heading_level: 3
            inherited_members: false
            merge_init_into_class: true
            show_root_heading: true
            show_root_full_path: false
            show_source: false
markdown_extensions:
  - tables
  - pymdownx.superfences
  - pymdownx.highlight
  - toc: {permalink: true, toc_depth: 3}
nav:
  - Overview: index.md
  - install.md
  - Tutorials:
      - tutorials/soc.md
      - tutorials/pack.md
      - tutorials/soh.md
      - tutorials/life.md
      - tutorials/plugin.md
  - How-to guides:
      - own-data.md
      - fleet.md
      - python.md
      - streaming.md
      - deployment.md
      - studies.md
      - plugins.md
      - scale-out.md
      - upgrade.md
  - trust.md
  - cell.md
  - results.md
  - SOC:
      - soc/any-cell.md
      - soc/index.md
      - soc/slow-test.md
      - soc/field.md
      - soc/limits.md
      - soc/laboratory.md
      - soc/results.md
  - Packs:
      - pack/index.md
      - pack/results.md
      - pack/networks.md
  - SOH:
      - soh/index.md
      - soh/discharge.md
      - soh/results.md
  - Life:
      - life/index.md
      - life/results.md
  - Methods:
      - networks.md
      - intervals.md
      - scan.md
      - architecture.md
  - Papers:
      - papers/index.md
      - papers/sambamixer.md
      - papers/li_mamba.md
      - papers/mamba_pg.md
      - papers/avm.md
  - Reference:
      - readers.md
      - datasets.md
      - speed.md
      - recipes.md
      - api.md
      - reference/api.md
      - reference/commands.md
      - reference/plugins.md
      - reference/recipes.md
      - Packaged models:
          - models/any-nmc.md
          - models/any-lfp.md
          - models/lg-hg2-bms.md
          - models/tju-nca-soh.md
          - models/tju-nca-life.md
          - models/lg-hg2-soc.md
          - models/nasa-soh.md
          - models/nasa-soh-partial.md
