site_name: fsqpjax
site_description: Constrained, minimax and semi-infinite optimisation in JAX
site_dir: build/site
use_directory_urls: false
strict: true
validation:
  anchors: warn
  omitted_files: warn
  unrecognized_links: warn
hooks: [scripts/site_hooks.py]
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections, navigation.footer]
markdown_extensions:
  - tables
  - pymdownx.superfences
  - pymdownx.arithmatex: {generic: true}
nav:
  - Home: index.md
  - Using it: [problems.md, fitting.md, sums.md, simulations.md, recipes.md, examples.md, statuses.md, faq.md, scipy.md]
  - Going further: [methods.md, batching.md, derivatives.md, large-problems.md, global-search.md]
  - Reference: [api.md, algorithm.md, benchmarks.md, architecture.md, contributing.md, changelog.md]
