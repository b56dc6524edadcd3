format: jb-book
root: index
parts:
  - caption: "Part 1: the course"
    numbered: 1
    chapters:
      - file: course/1_rare_events
      - file: course/2_two_states
      - file: course/3_cloning
      - file: course/4_ssep
      - file: course/5_two_distributions
      - file: course/6_convergence
      - file: course/7_guiding
      - file: course/8_your_model
      - file: course/9_steering
      - file: course/10_first_order
      - file: course/11_open_system
  - caption: "Part 2: the paper reproduced"
    chapters:
      - file: paper/index
      - file: paper/1_transition
      - file: paper/2_selection
      - file: paper/3_time
      - file: paper/4_population
      - file: paper/5_parallel
      - file: paper/6_beyond
  - caption: "Part 3: the manual"
    chapters:
      - file: manual/install
      - file: manual/tour
      - file: manual/datasets
      - file: manual/estimate
      - file: manual/exact
      - file: manual/tail
      - file: manual/driven
      - file: manual/scan
      - file: manual/analysis
      - file: manual/models
      - file: manual/chains
      - file: manual/reactions
      - file: manual/counters
      - file: manual/diffusions
      - file: manual/simulators
      - file: manual/files
      - file: manual/explorer
      - file: manual/clusters
      - file: manual/performance
      - file: manual/limits
      - file: manual/architecture
      - file: manual/api
  - caption: Reference
    chapters:
      - file: course/notation
      - file: references
