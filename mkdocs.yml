site_name: irrs
site_description: Decision making under imperfect recall
# So that the site also works from a directory, without a server.
use_directory_urls: false

nav:
  - index.md
  - Define a problem: [tutorial.md, pomdps.md, models.md, diagrams.md]
  - Solve: [methods.md, memory.md, constraints.md, adversary.md, large.md]
  - Use an answer: [answers.md, pictures.md, shipping.md]
  - Compare optimisers: [experiments.md, benchmarks.md]
  - Reference: [formats.md, results.md, api.md]
  - For contributors:
      - contributing/architecture.md
      - contributing/solving.md
      - contributing/algorithms.md
      - contributing/heuristics.md
      - contributing/experiments.md
      - contributing/layouts.md
      - contributing/prism.md
      - contributing/performance.md

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [python]
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            show_signature_annotations: false
            separate_signature: true
            inherited_members: true
            members_order: source
            filters: ["!^_"]
            docstring_section_style: list
            # Arguments that share a description are listed together.
            docstring_options: { warn_unknown_params: false, warn_missing_types: false }
