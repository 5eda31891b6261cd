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
  - Guides:
      - quickstart.md
      - ideas.md
      - own-plant.md
      - assumptions.md
      - tutorial.md
      - robots.md
      - deploying.md
  - Reference:
      - glossary.md
      - plant-file.md
      - robot-table.md
      - api.md
      - commands.md
      - environments.md
      - simulators.md
      - ecosystem.md
      - real-time.md
      - checking.md
      - logs.md
      - export.md
      - troubleshooting.md
      - benchmarks.md
      - architecture.md
  - Proofs:
      - guarantee.md
      - learning.md
      - grid.md
      - tubes.md
      - robot-proof.md
      - paper.md

# With --strict, each of these fails the build.
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
