site_name: fedkr
site_description: Federated clustering on Flower
use_directory_urls: false # so that the built pages open from the disk
exclude_docs: tools/
extra_css: [style.css]
hooks: [docs/tools/hooks.py]
theme:
  name: material
  font: false # it would be fetched from another host
  features: [navigation.sections, navigation.footer, content.code.copy]
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
not_in_nav: source/
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      slugify: !!python/object/apply:pymdownx.slugs.slugify { kwds: { case: lower } } # as on GitHub
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            extensions: [docs/tools/docstrings.py]
            heading_level: 3
            show_root_heading: true
            show_source: false
            show_bases: false
            merge_init_into_class: true
            members_order: source
nav:
  - Start:
      - Home: index.md
      - installing.md
      - tutorial.md
      - choosing.md
      - glossary.md
  - Guides:
      - data.md
      - study.md
      - groups.md
      - report.md
      - deployment.md
      - private-runs.md
      - comparing.md
      - python.md
      - deep.md
      - scale.md
      - plug-ins.md
  - Reference:
      - commands.md
      - api.md
      - strategies.md
      - privacy.md
      - formats.md
      - benchmarks.md
  - Project:
      - upgrading.md
      - architecture.md
      - contributing.md
      - security.md
