site_name: jaxarsw
site_description: Quantitative spatial economics on JAX
use_directory_urls: false  # so that the pages open from a folder, with no server
exclude_docs: |
  hooks/
  figures.py
hooks: [docs/hooks/repository.py, docs/hooks/reference.py, docs/hooks/equations.py]
watch: [README.md, notebooks, jaxarsw]
extra_css: [site.css]
extra: {generator: false}

theme:
  name: material
  font: false  # the reader's own fonts, so that no page makes a request
  features: [content.code.copy, navigation.footer, navigation.sections, navigation.tabs, toc.follow]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - admonition
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3
      # The anchors that GitHub makes, Greek letters included.
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: google
            # Fields are documented with their class, and types come from the signatures.
            docstring_options: {warn_unknown_params: false, warn_missing_types: false, returns_multiple_items: false, returns_named_value: false}
            docstring_section_style: list
            filters: ["!^_", "^__call__$"]
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - Start here:
      - Overview: index.md
      - Tutorial: tutorial.md
      - Python: python.md
      - Command line: command-line.md
      - Notebooks:
          - notebooks/1-first-counterfactual.md
          - notebooks/2-your-own-data.md
          - notebooks/3-gmm.md
          - notebooks/4-monte-carlo.md
          - notebooks/5-sensitivity.md
          - notebooks/6-land-use.md
          - notebooks/7-trade-and-migration.md
          - notebooks/8-rail-line.md
          - notebooks/9-appraisal.md
          - notebooks/10-who-pays.md
          - notebooks/11-traffic.md
  - Guides:
      - Bring your data: [files.md, travel-time-files.md, travel-times.md, preparing-data.md]
      - Study a policy: [policy.md, incidence.md, traffic.md, appraisal.md, sensitivity.md, results.md]
      - Estimate parameters: [gravity.md, estimation.md, inference.md, monte-carlo.md, experiments.md]
  - Models: [model.md, variants.md, solver.md, land-use.md, trade.md, migration.md]
  - Reference:
      - Python:
          - reference/city.md
          - reference/analysis.md
          - reference/estimation.md
          - reference/files.md
          - reference/model-2010.md
          - reference/land-use.md
          - reference/trade.md
          - reference/migration.md
      - reference/commands.md
      - performance.md
      - limits.md
      - glossary.md
      - changelog.md
      - contributing.md
