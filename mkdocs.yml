site_name: safe-gym
site_description: Reinforcement learning behind a proved shield
use_directory_urls: false  # So that site/index.html opens with no server.

theme:
  name: readthedocs
  navigation_depth: 2
extra_css: [site.css]
hooks: [docs/site_hooks.py]
exclude_docs: |
  *.py
  __pycache__/

nav:
  - index.md
  - Start:
      - quickstart.md
      - ideas.md
      - own-plant.md
      - tutorial.md
  - Guides:
      - assumptions.md
      - checking.md
      - logs.md
      - simulators.md
      - ecosystem.md
      - export.md
  - Reference:
      - environments.md
      - commands.md
      - api.md
      - benchmarks.md
  - Inside:
      - guarantee.md
      - tubes.md
      - paper.md
      - architecture.md

# With --strict, each of these fails the build.
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
