site_name: plasticity_jax
site_description: Local synaptic plasticity rules in JAX
use_directory_urls: false  # Pages open from the disk too; only the search needs a server.
strict: true
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
exclude_docs: |
  /tools/
  /*.py
  __pycache__/
hooks: [docs/tools/hooks.py]
watch: [README.md, notebooks, plasticity_jax]
extra_css: [site.css]
extra:
  generator: false

theme:
  name: material
  font: false  # Nothing is fetched from another host.
  icon:
    logo: material/chart-bell-curve-cumulative
  features:
    - content.code.copy
    - navigation.footer
    - navigation.indexes
    - navigation.sections
    - navigation.tabs
    - search.highlight
    - toc.follow
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
      primary: blue grey
      accent: deep orange
      toggle: {icon: material/weather-night, name: Dark colours}
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
      primary: blue grey
      accent: deep orange
      toggle: {icon: material/weather-sunny, name: Light colours}

markdown_extensions:
  - tables
  - toc: {permalink: true, toc_depth: 3}
  - pymdownx.highlight: {pygments_lang_class: true}
  - pymdownx.superfences

plugins:
  - search:
      separator: '[\s\-_.,:/()\[\]]+'
  - mkdocstrings:
      enable_inventory: false
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/tools/api.py:Docstrings]
            docstring_section_style: list
            docstring_options: {warnings: false}
            filters: ["!^_"]
            line_length: 90
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_labels: false
            show_overloads: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false

nav:
  - Home: index.md
  - Tutorials:
      - Write a rule: tutorials/rule.md
      - Write a neuron: tutorials/neuron.md
      - Which rule explains my data?: tutorials/fit.md
      - Port a model and sweep it: tutorials/port.md
      - Plasticity along a dendrite: tutorials/dendrite.md
  - How-to:
      - Choose a rule:
          - The catalogue: rules.md
          - Four worked examples: published_rules.md
          - Compose rules: composing.md
      - See what it does:
          - Drift and fixed points: theory.md
          - Apply a protocol: protocols.md
      - Put it in a network:
          - Neurons and inputs: neurons.md
          - Wiring: wiring.md
          - Recording, trials and long runs: running.md
          - Plots: plots.md
          - Several cores and machines: cores.md
          - Real dendrites: dendrites.md
      - Fit it:
          - Fit rules: fitting.md
          - Tables of measurements: tables.md
          - From recordings to outcomes: recordings.md
          - Spike and voltage files: files.md
          - Try every rule: atlas.md
      - Many runs:
          - Sweeps: sweeps.md
          - Maps of rule space: rule_space.md
          - Tune a model: tuning.md
          - Gradients: gradients.md
      - Other simulators:
          - Coming from Brian2 or NEST: from_brian2_nest.md
          - Export a rule: export.md
  - Notebooks:
      - From scratch:
          - notebooks/first_window.md
          - notebooks/own_rule.md
          - notebooks/fitting.md
          - notebooks/dendrites.md
          - notebooks/rule_search.md
      - The papers:
          - notebooks/site_specific.md
          - notebooks/stimulus_response.md
          - notebooks/combinatorial_switch.md
          - notebooks/clique_bars.md
          - notebooks/bimodal_memory.md
          - notebooks/learned_clusters.md
  - Papers:
      - Gallery: papers/gallery.md
      - papers/site_specific.md
      - papers/stimulus_response.md
      - papers/combinatorial_switch.md
      - papers/clique_bars.md
      - papers/bimodal_memory.md
      - papers/learned_clusters.md
      - networks.md
      - dendrite_studies.md
      - Scoring, and your own paper: papers/README.md
  - Reference:
      - How it works:
          - concepts.md
          - conventions.md
          - engines.md
          - command_line.md
          - performance.md
          - citations.md
      - How it is checked:
          - Rules: checks_rules.md
          - Networks: checks_networks.md
          - Fitting: checks_fitting.md
      - The project:
          - install.md
          - changelog.md
          - contributing.md
          - architecture.md
  - API:
      - api.md  # docs/tools/hooks.py adds the other pages.
