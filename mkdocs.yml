site_name: fwlearn
site_description: Counterfactual regression, with intervals that cover.
use_directory_urls: false
theme:
  name: readthedocs
  navigation_depth: 2
  highlightjs: false  # it would be fetched from the web
extra_css: [tables.css]
markdown_extensions:
  - toc: {permalink: true}
  - pymdownx.highlight: {noclasses: true, pygments_style: friendly}
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            docstring_style: null
            extensions: [tools/argument_lists.py]
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
            merge_init_into_class: true
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
nav:
  - index.md
  - Learn:
      - tutorial.md
      - coming-from.md
      - estimands.md
      - trials.md
      - survival.md
      - slopes.md
      - panels.md
      - visits.md
      - target.md
      - reporting.md
      - designs.md
      - confounding.md
      - policies.md
      - campaign.md
  - Look up:
      - reference.md
      - api.md
      - data.md
      - learners.md
      - troubleshooting.md
      - scale.md
      - saved-fits.md
      - upgrading.md
  - Background:
      - methods.md
      - benchmarks.md
      - paper.md
      - extending.md
